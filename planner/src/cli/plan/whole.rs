//! From a budget and a goal to a cluster file.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use cache_policy::PolicyKind;
use cache_policy::strategy::{Params, StrategyKind as Kind};
use cluster::OriginUrl;
use ipnet::IpNet;
use output::{notice, progress_bar};

use super::budget::Budget;
use super::trade_off::{TradeOff, describe};
use super::{InputArgs, Results};
use crate::cli::sim::check_report_path;
use crate::flags::{amount, find_routers, share};
use crate::plan::Deployment;
use crate::plan::deployment::MOST_MEMBERS;
use crate::plan::design::{MOST_PINS, Problem};
use crate::plan::search::{Aim, Evaluation, Goal, search};
use crate::plan::stores::Stores;
use crate::workload::{Demand, OBJECT_BYTES};

const USUAL_STRATEGIES: [Kind; 6] = [
    Kind::Symmetric,
    Kind::Multicast,
    Kind::Edge,
    Kind::Lcd,
    Kind::Big,
    Kind::Mc3,
];

// clap finds an optional set of flags by its group, which it leaves empty if the set nests others.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "whole", args = ["budget"])]
pub(super) struct Args {
    /// All caches together: a size such as 2TiB, a number of objects, or a share of the catalogue such as 10%
    #[arg(long, value_name = "SIZE")]
    budget: Budget,
    /// The number of caches, which share it equally [default: one at each router]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MOST_MEMBERS as i64))]
    caches: Option<u16>,
    /// A router that may have a cache; repeat for more [default: all]
    #[arg(long = "site", value_name = "ROUTER")]
    sites: Vec<String>,
    /// What to make least
    #[arg(long, default_value = "latency", ignore_case = true)]
    goal: Goal,
    /// The share of the best hit ratio that may be given up for the goal
    #[arg(long, value_name = "SHARE", default_value = "10%", value_parser = share)]
    hit_loss: f64,
    /// The strategies to try [default: symmetric,multicast,edge,lcd,big,mc3]
    #[arg(long, value_delimiter = ',')]
    strategy: Vec<Kind>,
    /// What a full cache evicts
    #[arg(long, default_value = "lru")]
    policy: PolicyKind,
    /// The cost of storing an object (or a byte) for a second
    #[arg(long, value_name = "COST", default_value_t = Params::default().storage_cost, value_parser = amount)]
    storage_cost: f64,
    /// The room that each object needs in a store, if the workload gives no sizes [default: 1500B]
    #[arg(long, value_name = "SIZE")]
    object_size: Option<ByteSize>,
    #[command(flatten)]
    inputs: InputArgs,
    #[command(flatten)]
    file: FileArgs,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Cluster file")]
struct FileArgs {
    /// Write the cluster file
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Replace it if it exists
    #[arg(long, requires = "out")]
    force: bool,
    /// Take this design of the table, and not the best
    #[arg(long, value_name = "DESIGN")]
    pick: Option<usize>,
    /// The network of the clients, from which members' addresses are taken too
    #[arg(long, value_name = "CIDR", default_value_t = Deployment::default().subnet)]
    subnet: IpNet,
    /// An origin; repeat for more [default: udp:// and port 7000 at the subnet's first address]
    #[arg(long = "origin-url", value_name = "URL")]
    origin_urls: Vec<OriginUrl>,
    /// Also write a self-contained page with charts and the map
    #[arg(long, value_name = "FILE.html", help_heading = "Output")]
    report: Option<PathBuf>,
}

impl Args {
    pub(super) fn plan(&self) -> Result<Results> {
        self.file.check()?;
        let (problem, deployment) = self.problem()?;
        let aim = Aim {
            goal: self.goal,
            hit_loss: self.hit_loss,
        };
        let evaluations = self.search(&problem, aim)?;
        let trade_off = TradeOff::new(&evaluations, aim, self.file.pick)?;
        let chosen = trade_off.chosen();
        let mut config = deployment.config(&problem.scenario(chosen.design)?)?;
        config.predicted = trade_off.predicted();

        let clients = problem.network.clients.len();
        if config.routers.len() < clients {
            notice(&format!(
                "a cluster file has at most {MOST_MEMBERS} routers, so {} places with clients have none of their own; the figures assume that they do",
                clients - MOST_MEMBERS
            ));
        }
        if chosen.outcome.space_used < 0.75 && chosen.design.strategy != Kind::Mc3 {
            notice(&format!(
                "the caches were only {:.0}% full: the budget is more than these requests need, or too few ran to warm them",
                100.0 * chosen.outcome.space_used
            ));
        }
        let held = if problem.workload.is_sized() {
            ByteSize(problem.capacity).to_string()
        } else {
            format!("{} objects", problem.capacity)
        };
        let mut conclusion = format!(
            "Chosen: {}.\nCaches: {}, each a store of {} that holds {held}.\n{}",
            describe(chosen.design),
            config.nodes.len(),
            config.nodes[0].capacity,
            trade_off.gain()
        );
        if self.caches.is_none() && problem.caches > 1 {
            conclusion +=
                "\nFewer, larger caches are often quicker: --caches N finds the best N places.";
        }
        if let Some(path) = &self.file.out {
            replace(path, &config.to_toml()?)?;
            conclusion = format!("{conclusion}\nWrote {}.", path.display());
        } else {
            conclusion += "\nAdd --out FILE to write its cluster file.";
        }
        if let Some(path) = &self.file.report {
            let page = trade_off.page(&problem, &self.inputs.network.topology);
            std::fs::write(path, page)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(Results {
            rows: trade_off.rows(),
            summary: trade_off.summary(&problem),
            conclusion,
        })
    }

    fn problem(&self) -> Result<(Problem, Deployment)> {
        let InputArgs {
            network,
            workload,
            seed,
        } = &self.inputs;
        let (network, workload) = network.load_with(workload)?;
        let sites = find_routers(&network.topology, &self.sites)?;
        let demand = Demand::measure(&workload, &network, *seed, 0..workload.warmup())?;
        ensure!(
            !demand.objects.is_empty(),
            "designs are made from the warm-up, and it has no requests; raise --warmup"
        );
        let object_bytes = match self.object_size {
            Some(_) if workload.is_sized() => {
                bail!("the trace gives sizes, so leave out --object-size")
            }
            Some(size) => size.0,
            None if workload.is_sized() => {
                let bytes = demand.objects.iter().map(|object| object.size as f64);
                (bytes.sum::<f64>() / demand.objects.len() as f64) as u64
            }
            None => {
                notice(&format!(
                    "objects are taken to be {OBJECT_BYTES} bytes; set --object-size if they are not"
                ));
                OBJECT_BYTES
            }
        };
        ensure!(object_bytes > 0, "--object-size must be above 0");
        let stores = Stores::new(&workload, object_bytes);
        let wanted = self.caches.map(usize::from);
        let parts = self
            .budget
            .divide(wanted, sites.len(), &workload, stores, object_bytes)?;
        let deployment = Deployment {
            subnet: self.file.subnet,
            origins: self.file.origin_urls.clone(),
            object_bytes,
            store_bytes: Some(parts.store_bytes),
        };
        deployment.addresses(parts.caches + network.clients.len().min(MOST_MEMBERS))?;

        let popular = || demand.objects.iter().take(MOST_PINS);
        let names = deployment.pin_names(&workload, popular().map(|object| object.key))?;
        let pinnable = Demand {
            objects: popular()
                .filter(|object| names.contains_key(&object.key))
                .cloned()
                .collect(),
            ..Demand::default()
        };
        let problem = Problem {
            network,
            workload: Arc::new(workload),
            seed: *seed,
            demand,
            pinnable,
            sites,
            caches: parts.caches,
            capacity: parts.capacity,
            policy: self.policy,
            storage_cost: self.storage_cost,
        };
        Ok((problem, deployment))
    }

    fn search(&self, problem: &Problem, aim: Aim) -> Result<Vec<Evaluation>> {
        let mut strategies = Vec::new();
        let mut left_out = Vec::new();
        let mut origins = self.file.origin_urls.iter();
        let has_http = origins.any(|url| matches!(url, OriginUrl::Http(_)));
        for &strategy in if self.strategy.is_empty() {
            &USUAL_STRATEGIES[..]
        } else {
            &self.strategy
        } {
            ensure!(
                strategy != Kind::None,
                "--strategy none is always tried, as the baseline, and has no cluster file"
            );
            let is_for_ndn = has_http && !cluster::Config::http_supports(strategy);
            let for_ndn = is_for_ndn.then_some("origins that all speak NDN");
            match for_ndn.or(problem.obstacle(strategy)) {
                Some(need) => left_out.push((need, strategy.name())),
                None => strategies.push(strategy),
            }
        }
        left_out.sort_by_key(|&(need, _)| need);
        for same in left_out.chunk_by(|a, b| a.0 == b.0) {
            let names: Vec<_> = same.iter().map(|&(_, name)| name).collect();
            let text = format!(
                "{} cannot be deployed without {}",
                names.join(", "),
                same[0].0
            );
            ensure!(!strategies.is_empty(), text);
            notice(&text);
        }
        let length = problem
            .workload
            .warmup()
            .saturating_add(problem.workload.measured());
        let bar = progress_bar(0);
        let planned = |designs: usize| bar.inc_length(length.saturating_mul(designs as u64));
        let evaluations = search(problem, &strategies, aim, &planned, &|done| bar.inc(done));
        bar.finish_and_clear();
        evaluations
    }
}

impl FileArgs {
    /// Finds out now, and not after a long search.
    fn check(&self) -> Result<()> {
        if let Some(path) = &self.out {
            let (shown, folder) = (path.display(), path.with_file_name("."));
            let usable = folder.is_dir() && (path.is_file() || !path.exists());
            ensure!(
                usable,
                "--out {shown} is not a file in a folder that exists"
            );
            ensure!(
                self.force || !path.exists(),
                "{shown} exists; add --force to replace it"
            );
            ensure!(
                self.out != self.report,
                "--out and --report name the same file"
            );
        }
        self.report.as_deref().map_or(Ok(()), check_report_path)
    }
}

/// In one step, since running members may be reading the file.
fn replace(path: &Path, text: &str) -> Result<()> {
    let write = || {
        let target = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        let draft = target.with_added_extension(format!("{}.new", std::process::id()));
        let keep_mode = || {
            target.metadata().map_or(Ok(()), |old| {
                std::fs::set_permissions(&draft, old.permissions())
            })
        };
        let done = std::fs::write(&draft, text)
            .and_then(|()| keep_mode())
            .and_then(|()| std::fs::rename(&draft, &target));
        done.inspect_err(|_| _ = std::fs::remove_file(&draft))
    };
    write().with_context(|| format!("cannot write {}", path.display()))
}
