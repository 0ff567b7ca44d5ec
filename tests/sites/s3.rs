//! boto3, and a bucket that checks every signature.

use std::collections::BTreeMap;
use std::sync::Mutex;

use crate::origin::{Reply, noise, target};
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

#[test]
fn boto3_shares_objects_and_its_signatures_hold() {
    let (Some(mut site), Some(python)) = (Site::new("An S3 bucket", NAMES, &[]), use_python())
    else {
        return;
    };
    let large = Message {
        body: noise(1, LARGE),
        ..Message::default()
    };
    let objects = Mutex::new(Objects::from([("/assets/large".into(), large)]));
    let origin = site.start(move |request| bucket(request, &mut objects.lock().unwrap()));
    let boto3 = |user: &str, script: &str| {
        let client = site.recipe.block("python");
        site.write("script.py", [client, HELPERS, script].concat());
        site.run(&format!(
            "{python}; export AWS_ACCESS_KEY_ID={user} AWS_SECRET_ACCESS_KEY={user}-secret
             AWS_EC2_METADATA_DISABLED=true AWS_MAX_ATTEMPTS=1 python script.py"
        ))
    };
    let proxied = |url: &str| site.curl(&format!("--proxy cache.example.org:80 '{url}'"));
    let record = |lines: &[(&str, &str, u16)]| -> Vec<_> {
        let line = |(method, path, status): &_| format!("{method} {BUCKET}{path} {status}");
        lines.iter().map(line).collect()
    };
    let (put, get) = (("PUT", "/a%20b", 200), ("GET", "/a%20b", 200));
    let list = ("GET", "", 200);

    assert_eq!(proxied("http://s3.example.org/assets/large").status(), 403);
    origin.take();
    boto3(
        "alice",
        "assert count() == 1; put('a b', b'first'); assert count() == 2
assert get('a b') == b'first'",
    );
    assert_eq!(origin.take(), record(&[list, put, list, get]));

    // A range that is not of whole slices, and then those of a download.
    let download = "s3.download_file('assets', 'large', 'large')\n";
    let odd = "open('odd', 'wb').write(get('large', Range='bytes=1000-1999'))\n";
    boto3("alice", &[odd, download].concat());
    let large = noise(1, LARGE);
    assert!(site.read("odd") == large[1000..2000] && site.read("large") == large);
    let fetched = origin.take();
    assert!(
        !fetched.iter().any(|line| line.ends_with(" 403")),
        "{fetched:#?}"
    );

    let again = "assert get('a b') == b'first' and get('a b', Range='bytes=1-2') == b'ir'
print(s3.generate_presigned_url('get_object', {'Bucket': 'assets', 'Key': 'a b'}))";
    site.run("rm odd large");
    let presigned = boto3("bob", &[odd, download, again].concat());
    assert!(site.read("odd") == large[1000..2000] && site.read("large") == large);
    assert_eq!(proxied(presigned.trim()).text(), "first");
    assert_eq!(origin.take(), NOTHING);

    boto3("bob", "put('a b', b'second')");
    assert_eq!(proxied(presigned.trim()).text(), "second");
    assert_eq!(origin.take(), record(&[put, get]));
}
