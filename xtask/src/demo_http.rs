//! The HTTP half of `cargo xtask demo`: the same files through the same nodes.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use cluster::{Config, Origin, Size};
use lab::Lab;
use testkit::free_address;

use crate::demo_checksum::compare;
use crate::interrupt;

const HOST: &str = "demo.test";
const PATIENCE: Duration = Duration::from_mins(1);

/// Adds an origin on this address, and `http` to the router. Gives where the origin listens.
pub(crate) fn configure(config: &mut Config, origin: IpAddr) -> Result<SocketAddr> {
    let address = |ip: IpAddr, port| {
        if ip.is_loopback() {
            free_address()
        } else {
            (ip, port).into()
        }
    };
    for node in &mut config.nodes {
        // A body without ranges is stored only if it takes at most half the store.
        node.capacity = Size(256 << 20);
    }
    config.routers[0].http = Some(address(config.routers[0].listen.ip(), 80));
    let origin = address(origin, 9000);
    let url = format!("http://{origin}")
        .parse()
        .map_err(anyhow::Error::msg)?;
    config.origins.push(Origin::new("/", url));
    Ok(origin)
}

/// Serves the lab's files until this process ends.
pub(crate) fn start_origin(lab: &Lab, address: SocketAddr) -> Result<()> {
    let listener = lab
        .hosts
        .get(address.ip())
        .enter(|| TcpListener::bind(address))?;
    let folder = lab.path("files");
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            if let Err(error) = send_file(&stream, &folder) {
                eprintln!("warning: the HTTP origin: {error:#}");
            }
        }
    });
    Ok(())
}

fn read_head(from: &mut impl BufRead) -> Vec<String> {
    let lines = from.lines().map_while(Result::ok);
    lines.take_while(|line| !line.is_empty()).collect()
}

fn send_file(mut stream: &TcpStream, folder: &Path) -> Result<()> {
    let head = read_head(&mut BufReader::new(stream));
    let target = head.first().and_then(|line| line.split(' ').nth(1));
    let name = target.and_then(|target| Path::new(target).file_name());
    let body = fs::read(folder.join(name.context("no file was asked for")?))?;
    let fields = "Cache-Control: max-age=600\r\nConnection: close";
    write!(
        stream,
        "HTTP/1.1 200 OK\r\n{fields}\r\nContent-Length: {}\r\n\r\n",
        body.len()
    )?;
    Ok(stream.write_all(&body)?)
}

/// Fetches each file twice through the cluster's one address, and says who had it.
pub(crate) fn show(lab: &Lab, files: &[String]) -> Result<()> {
    let address = (lab.config().routers[0].http).context("the router has no HTTP port")?;
    let counts = || {
        let carried = lab.metric("r1", "carried_connections_total{result=\"carried\"}");
        [lab.in_kernel("r1", "tcp_steered"), carried]
    };
    for round in ["First", "Second"] {
        println!("\n{round} fetch over HTTP, through {address}");
        let before = counts();
        for file in files {
            interrupt::check()?;
            let mut stream = lab.client.enter(|| TcpStream::connect(address))?;
            stream.set_read_timeout(Some(PATIENCE))?;
            write!(stream, "GET /{file} HTTP/1.0\r\nHost: {HOST}\r\n\r\n")?;
            let (mut response, mut body) = (BufReader::new(stream), Vec::new());
            let head = read_head(&mut response);
            response.read_to_end(&mut body)?;
            compare(file, &fs::read(lab.path("files").join(file))?, &body)?;
            let status = head.iter().find(|line| line.starts_with("cache-status"));
            println!("    {}", status.context("it came through no cache")?);
        }
        let labels = [
            "segments steered in the kernel",
            "connections carried by the router",
        ];
        for ((label, after), before) in labels.into_iter().zip(counts()).zip(before) {
            println!("  {label:<34}{:>8}", after - before);
        }
    }
    Ok(())
}
