//! skopeo, and a registry that wants a token and keeps its blobs at a CDN.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use serde_json::json;

use crate::origin::{Reply, noise, sha256, target};
use crate::site::{NOTHING, Names, Site};
use crate::wire::Message;

const NAMES: Names = Names {
    upstream: &["registry.example.org", "blobs.cdn.example.org"],
    cached: &[],
    direct: &["auth.example.org"],
};
const REPOSITORY: &str = "/v2/library/hello";
const MANIFEST: &str = "application/vnd.oci.image.manifest.v1+json";
const CHALLENGE: &str = r#"Bearer realm="https://auth.example.org/token",service="registry""#;

fn digest(bytes: impl AsRef<[u8]>) -> String {
    format!("sha256:{}", sha256(bytes))
}

/// All versions have the same layer.
struct Image {
    layer: Vec<u8>,
    config: Vec<u8>,
    manifest: String,
}

impl Image {
    fn new(version: u64) -> Self {
        let layer = noise(0, 700_000);
        let config = json!({
            "architecture": "amd64",
            "os": "linux",
            "author": version.to_string(),
            "rootfs": { "type": "layers", "diff_ids": [digest(&layer)] },
        });
        let config = config.to_string().into_bytes();
        let describe = |kind: &str, blob: &[u8]| {
            let kind = format!("application/vnd.oci.image.{kind}");
            json!({ "mediaType": kind, "digest": digest(blob), "size": blob.len() })
        };
        let manifest = json!({
            "schemaVersion": 2,
            "mediaType": MANIFEST,
            "config": describe("config.v1+json", &config),
            "layers": [describe("layer.v1.tar", &layer)],
        });
        Self {
            layer,
            config,
            manifest: manifest.to_string(),
        }
    }

    fn registry(&self, request: &Message) -> Reply {
        if !request.field("authorization").starts_with("Bearer token-") {
            return Reply::new(401, "").with("WWW-Authenticate", CHALLENGE);
        }
        let path = target(request).0.strip_prefix(REPOSITORY);
        let ours = digest(&self.manifest);
        match path.and_then(|path| path.rsplit_once('/')) {
            Some(("/manifests", name))
                if ["latest", &ours].contains(&name)
                    && request.field("accept").contains(MANIFEST) =>
            {
                Reply::file(request, &self.manifest)
                    .with("Content-Type", MANIFEST)
                    .with("Docker-Content-Digest", &ours)
            }
            Some(("/blobs", name)) => {
                let signature = fastrand::u64(..);
                let url = format!("https://blobs.cdn.example.org/{name}?signature={signature}");
                Reply::new(307, "").with("Location", &url)
            }
            _ => Reply::new(404, ""),
        }
    }

    /// Like an object store, it refuses a request that has both a signature and a token.
    fn cdn(&self, request: &Message) -> Reply {
        let (path, query) = target(request);
        let mut blobs = [&self.layer, &self.config].into_iter();
        match blobs.find(|blob| path[1..] == digest(blob)) {
            Some(blob) if query.starts_with("signature=") && !request.has("authorization") => {
                Reply::file(request, blob)
            }
            _ => Reply::new(403, ""),
        }
    }

    /// Pulls it onto a new machine, by `reference`.
    fn pull(&self, site: &Site, reference: &str) {
        // Without the variable, root's skopeo keeps its notes on blobs in /var/lib.
        site.run(&format!(
            "rm -rf image notes; export _CONTAINERS_ROOTLESS_UID=1 XDG_DATA_HOME=$PWD/notes
             export XDG_RUNTIME_DIR=$PWD REGISTRY_AUTH_FILE=$PWD/auth.json
             skopeo --insecure-policy copy docker://registry.example.org/library/hello{reference} dir:image"
        ));
        assert!(site.read("image/manifest.json") == self.manifest.as_bytes());
        assert!(site.read(&format!("image/{}", sha256(&self.layer))) == self.layer);
    }
}

#[test]
fn skopeo_fetches_each_blob_once_whatever_its_token() {
    let heading = "A registry pull-through cache";
    let Some(mut site) = Site::new(heading, NAMES, &["skopeo"]) else {
        return;
    };
    let mirrors = site.recipe.blocks("toml").nth(1).unwrap();
    site.write(".config/containers/registries.conf", mirrors);
    let version = Arc::new(AtomicU64::new(1));
    let latest = version.clone();
    let origin = site.start(move |request| {
        let image = Image::new(latest.load(SeqCst));
        match request.field("host").as_str() {
            "registry.example.org" => image.registry(request),
            "blobs.cdn.example.org" => image.cdn(request),
            _ => {
                let token = format!("token-{}", fastrand::u64(..));
                Reply::new(200, json!({ "token": token }).to_string())
            }
        }
    });
    // Every pull starts with a challenge and a token, in any case.
    let content = || {
        let mut record = origin.take();
        record.retain(|line| !line.ends_with("/v2/ 401") && !line.ends_with("/token 200"));
        record.sort();
        record
    };
    let registry = format!("GET https://registry.example.org{REPOSITORY}");
    let fetches = |blobs: &[&[u8]]| {
        let mut lines = vec![format!("{registry}/manifests/latest 200")];
        for name in blobs.iter().map(digest) {
            lines.push(format!("{registry}/blobs/{name} 307"));
            lines.push(format!("GET https://blobs.cdn.example.org/{name} 200"));
        }
        lines.sort();
        lines
    };
    let (old, new) = (Image::new(1), Image::new(2));

    // A client with another Accept comes first.
    let tag = format!("https://cache.example.org{REPOSITORY}/manifests/latest");
    let first = site.curl(&format!("--oauth2-bearer token-0 '{tag}?ns=example.org'"));
    assert_eq!(first.text(), old.manifest);
    old.pull(&site, ":latest");
    assert_eq!(content(), fetches(&[&old.config, &old.layer]));
    old.pull(&site, ":latest");
    assert_eq!(content(), NOTHING);

    let name = digest(&old.manifest);
    old.pull(&site, &format!("@{name}"));
    assert_eq!(content(), [format!("{registry}/manifests/{name} 200")]);

    version.store(2, SeqCst);
    site.run(site.recipe.quoted("hashroute purge"));
    new.pull(&site, ":latest");
    assert_eq!(content(), fetches(&[&new.config]));
    old.pull(&site, &format!("@{name}"));
    assert_eq!(content(), NOTHING);
}
