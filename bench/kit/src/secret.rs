//! What the cluster's secret costs: the same two nodes with one and without, in turns.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::Result;
use tempfile::TempDir;
use testkit::{Admin, Daemon, free_address};

use crate::{Rounds, cpu_time, hashroute, pin};

/// Two nodes on loopback and on one core. The entry is drained, so it passes every request on.
pub struct NodePair {
    /// Where the entry takes NDN.
    pub ndn: SocketAddr,
    /// Where it takes HTTP, if the origin speaks that.
    pub http: SocketAddr,
    home: Admin,
    protocol: &'static str,
    nodes: Vec<Daemon>,
    _folder: TempDir,
}

impl NodePair {
    /// One pair without a secret and one with, before the origin at this URL. They run on the
    /// second of `cores`, and the caller is left on the first.
    pub fn start_both(origin: &str, cores: [usize; 2]) -> Result<[Self; 2]> {
        pin(0, cores[1])?;
        let pairs = [Self::start(origin, false)?, Self::start(origin, true)?];
        pin(0, cores[0]).map(|()| pairs)
    }

    fn start(origin: &str, has_secret: bool) -> Result<Self> {
        let (folder, is_http) = (TempDir::new()?, origin.starts_with("http"));
        let [ndn, http, entry_admin, home, home_admin] = [(); 5].map(|()| free_address());
        let node = |name, listen, admin| {
            format!(
                "[[node]]\nname = '{name}'\nlisten = '{listen}'\nadmin = '{admin}'\n\
                 store = '{name}'\ncapacity = '256MiB'\nthreads = 1\n"
            )
        };
        let text = [
            has_secret.then(|| "secret_file = 'secret'\n".to_owned()),
            Some("version = 1\nallow = ['127.0.0.1']\nhealth = { fall = 30 }\n".to_owned()),
            Some(format!("[[origin]]\nprefix = '/'\nurl = '{origin}'\n")),
            Some(node("home", home, home_admin)),
            Some(node("entry", ndn, entry_admin) + "drained = true\n"),
            is_http.then(|| format!("http = '{http}'\n")),
        ];
        let text: String = text.into_iter().flatten().collect();
        fs::write(folder.path().join("cluster.toml"), text)?;
        fs::write(folder.path().join("secret"), "0123456789abcdef".repeat(2))?;
        let binary = hashroute()?;
        let start = |name| {
            let mut command = Command::new(&binary);
            command.args(["node", "--config=cluster.toml", "--name", name]);
            Daemon::start(command.current_dir(&folder))
        };
        let nodes = ["home", "entry"].map(start).into();
        Admin(entry_admin).wait_for_metric("node_up{node=\"home\"}", 1);
        Admin(home_admin).wait_for_metric("secret_required", has_secret.into());
        Ok(Self {
            ndn,
            http,
            home: Admin(home_admin),
            protocol: if is_http { "http" } else { "ndn" },
            nodes,
            _folder: folder,
        })
    }

    /// The CPU time of both, and the requests that have gone from one to the other.
    fn totals(&self) -> Result<(Duration, u64)> {
        let times = self.nodes.iter().map(|node| cpu_time(node.id()));
        let series = format!(
            "{}_events_total{{event=\"member_requests\"}}",
            self.protocol
        );
        Ok((times.sum::<Result<_>>()?, self.home.metric(&series)))
    }

    /// Prints the figures of both pairs, and their ratios. `turn` loads a pair, and counts its answers.
    pub fn compare(
        title: &str,
        pairs: &[Self; 2],
        rounds: usize,
        mut turn: impl FnMut(&Self) -> Result<u64>,
    ) -> Result<()> {
        let mut figures: [[Rounds; 3]; 2] = Default::default();
        for round in 0..rounds {
            for at in [round % 2, 1 - round % 2] {
                let (before, started) = (pairs[at].totals()?, Instant::now());
                let answers = turn(&pairs[at])? as f64;
                let (seconds, after) = (started.elapsed().as_secs_f64(), pairs[at].totals()?);
                let [rates, costs, shares] = &mut figures[at];
                rates.0.push(answers / seconds);
                costs
                    .0
                    .push(after.0.saturating_sub(before.0).as_secs_f64() * 1e6 / answers);
                shares.0.push(100.0 * (after.1 - before.1) as f64 / answers);
            }
        }
        println!("\n{title}\n            a second spread  CPU µs each  between the nodes");
        for (name, [rates, costs, shares]) in ["no secret", "secret"].iter().zip(&figures) {
            let (rate, cost, share) = (rates.median(), costs.median(), shares.median());
            println!(
                "{name:10} {rate:9.0} {:>6} {cost:12.1} {share:17.0}%",
                rates.spread()
            );
        }
        for (at, what) in ["rate", "CPU time"].into_iter().enumerate() {
            let ratios = figures[1][at].over(&figures[0][at]);
            let (ratio, spread) = (ratios.median(), ratios.spread());
            println!("with a secret the {what} is {ratio:.2} times that without ({spread})");
        }
        Ok(())
    }
}
