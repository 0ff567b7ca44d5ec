//! boto3, and a bucket that checks every signature.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::origin::{Origin, Reply, noise, target};
use crate::sigv4::is_signed;
use crate::site::{NOTHING, Names, Site, use_python};
use crate::wire::Message;

const NAMES: Names = Names {
    upstream: &["s3.example.org"],
    cached: &[],
    direct: &[],
};
const BUCKET: &str = "https://s3.example.org/assets";
const CHECKSUM: &str = "x-amz-checksum-crc32";
/// Past the 8 MiB at which boto3 downloads in ranges.
const LARGE: usize = 9 << 20;

/// What the scripts use besides the recipe's `s3`.
const HELPERS: &str = "
def get(key, **more):
    return s3.get_object(Bucket='assets', Key=key, **more)['Body'].read()
def put(key, body):
    s3.put_object(Bucket='assets', Key=key, Body=body)
def count():
    return s3.list_objects_v2(Bucket='assets')['KeyCount']
";

/// The PUT that made each object, by path.
type Objects = BTreeMap<String, Message>;

fn bucket(request: &Message, objects: &mut Objects) -> Reply {
    let path = target(request).0;
    if !is_signed(request) {
        return Reply::new(403, "<Error><Code>SignatureDoesNotMatch</Code></Error>");
    }
    if request.word(0) == "PUT" {
        objects.insert(path.into(), request.clone());
        return Reply::new(200, "");
    }
    if path == "/assets" {
        let count = format!("<KeyCount>{}</KeyCount>", objects.len());
        return Reply::new(200, format!("<ListBucketResult>{count}</ListBucketResult>"));
    }
    let put = &objects[path];
    let reply = Reply::file(request, &put.body);
    if reply.status == 200 && request.has("x-amz-checksum-mode") {
        return reply.with(CHECKSUM, &put.field(CHECKSUM));
    }
    reply
}

/// A cache before a bucket that holds `large`.
fn start() -> Option<(Site, Arc<Origin>)> {
    use_python()?;
    let mut site = Site::new("An S3 bucket", NAMES, &[])?;
    let large = Message {
        body: noise(1, LARGE),
        ..Message::default()
    };
    let objects = Mutex::new(Objects::from([("/assets/large".into(), large)]));
    let origin = site.start(move |request| bucket(request, &mut objects.lock().unwrap()));
    Some((site, origin))
}

fn boto3(site: &Site, user: &str, script: &[&str]) -> String {
    let (client, python) = (site.recipe.block("python"), use_python().unwrap());
    site.write("script.py", [client, HELPERS, &script.join("\n")].concat());
    site.run(&format!(
        "{python}; export AWS_ACCESS_KEY_ID={user} AWS_SECRET_ACCESS_KEY={user}-secret
         AWS_EC2_METADATA_DISABLED=true AWS_MAX_ATTEMPTS=1 python script.py"
    ))
}

/// Gets `large` in signed ranges.
fn download(site: &Site, user: &str) {
    let script = format!("s3.download_file('assets', 'large', '{user}')");
    boto3(site, user, &[&script]);
    assert!(site.read(user) == noise(1, LARGE));
}

#[test]
fn boto3_shares_objects_and_its_signatures_hold() {
    let Some((site, origin)) = start() else {
        return;
    };
    let proxied = |url: &str| site.curl(&format!("--proxy cache.example.org:80 '{url}'"));
    let line = |method, path| format!("{method} {BUCKET}{path} 200");
    let (put, get) = (&line("PUT", "/a%20b"), &line("GET", "/a%20b"));
    let (list, large) = (&line("GET", ""), &line("GET", "/large"));

    assert_eq!(proxied("http://s3.example.org/assets/large").status(), 403);
    origin.take();
    let head = "assert s3.head_object(Bucket='assets', Key='a b')['ContentLength'] == 5";
    let script = [
        "assert count() == 1; put('a b', b'first'); assert count() == 2",
        head,
        "assert get('a b') == b'first'; get('large')",
    ];
    boto3(&site, "alice", &script);
    let fetched = [list, put, list, &line("HEAD", "/a%20b"), get, large];
    assert_eq!(origin.take(), fetched.map(String::as_str));

    let script = [
        head,
        "assert get('a b') == b'first' and get('a b', Range='bytes=1-2') == b'ir'",
        "print(s3.generate_presigned_url('get_object', {'Bucket': 'assets', 'Key': 'a b'}))",
    ];
    let presigned = boto3(&site, "bob", &script);
    assert_eq!(proxied(presigned.trim()).text(), "first");
    download(&site, "bob");
    assert_eq!(origin.take(), NOTHING);

    boto3(&site, "bob", &["put('a b', b'second')"]);
    assert_eq!(proxied(presigned.trim()).text(), "second");
    assert_eq!(origin.take(), [put, get].map(String::as_str));
}

#[test]
fn a_download_in_signed_ranges_is_fetched_once() {
    let Some((site, origin)) = start() else {
        return;
    };
    download(&site, "alice");
    origin.take();
    download(&site, "bob");
    assert_eq!(origin.take(), NOTHING);
}
