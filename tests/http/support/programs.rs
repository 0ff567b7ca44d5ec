//! curl and openssl.

use std::path::Path;
use std::process::Command;

use super::run;

pub(crate) fn curl() -> Command {
    let mut command = Command::new("curl");
    command.args([
        "--disable",
        "--silent",
        "--show-error",
        "--fail",
        "--noproxy",
        "*",
        "--max-time",
        "200",
    ]);
    command
}

/// Makes `NAME.pem` and `NAME.key`, signed by itself.
pub(crate) fn certify(folder: &Path, name: &str) -> [String; 2] {
    let [chain, key] = ["pem", "key"].map(|kind| format!("{}/{name}.{kind}", folder.display()));
    run(Command::new("openssl")
        .args(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
                .split(' '),
        )
        .args([
            "-addext",
            "basicConstraints=critical,CA:FALSE",
            "-out",
            &chain,
            "-keyout",
            &key,
        ])
        .args([
            "-addext",
            &format!("subjectAltName=DNS:{name},IP:127.0.0.1"),
        ]));
    [chain, key]
}
