//! `hashroute check` on the pages' files, which needs no root.

use std::process::Command;

use tempfile::NamedTempFile;

use crate::BINARY;
use crate::recipe::{Recipe, page};

const CLUSTER: &str = "version = 1
allow = ['127.0.0.1']
[[node]]
name = 'n1'
listen = '127.0.0.1:6363'
http = '127.0.0.1:8080'
store = 'store'
capacity = '64MiB'
";

/// Runs a check, which must pass with no warning.
#[track_caller]
pub(crate) fn assert_accepts(check: &mut Command) {
    let output = check.output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let warns = said.to_lowercase().contains("warn");
    assert!(output.status.success() && !warns, "{said}");
}

#[test]
fn each_file_is_accepted_alone_and_in_a_cluster_file() {
    let recipes = page("http-recipes.md");
    let mut sections: Vec<_> = recipes.split("\n## ").skip(1).map(str::to_owned).collect();
    assert_eq!(
        sections.len(),
        6,
        "each recipe needs a test with its client"
    );
    sections.push(page("http-directives.md"));
    for recipe in sections.into_iter().map(Recipe) {
        for start in ["", CLUSTER] {
            let file = NamedTempFile::new().unwrap();
            std::fs::write(&file, [start, recipe.block("toml")].concat()).unwrap();
            assert_accepts(Command::new(BINARY).arg("check").arg(file.path()));
        }
    }
}
