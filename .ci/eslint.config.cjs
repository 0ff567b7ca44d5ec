// CommonJS, so that NODE_PATH finds these where .ci/run installs them.
const js = require("@eslint/js");
const globals = require("globals");

module.exports = [
  js.configs.recommended,
  { files: ["**/command.mjs"], languageOptions: { globals: globals.nodeBuiltin } },
  { files: ["**/page.mjs"], languageOptions: { globals: globals.browser } },
];
