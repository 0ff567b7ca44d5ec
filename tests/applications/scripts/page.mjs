// What the test calls in the browser.

import { Forwarder } from "@ndn/fw";
import { WsTransport } from "@ndn/ws-transport";

import { consume, produce } from "./object.mjs";

// A forwarder for each, or NDNts would answer the consumer from inside the page.
const connect = (uri) => WsTransport.createFace({ fw: Forwarder.create() }, uri);

window.produce = async (forwarder, prefix, url) => {
  const bytes = await (await fetch(url)).arrayBuffer();
  return produce(await connect(forwarder), prefix, new Uint8Array(bytes));
};

/** Gives the object's SHA-256. */
window.consume = async (forwarder, name) => {
  const bytes = await consume(await connect(forwarder), name);
  return [...new Uint8Array(await crypto.subtle.digest("SHA-256", bytes))];
};
