//! One scenario for each strategy and variation, and the cluster file that `plan` makes of it.

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cache_policy::PolicyKind;
use cache_policy::strategy::StrategyKind as Kind;
use cluster::{Config, TimeSpan};
use planner::plan::{self, Deployment};
use planner::sim::{Placement, Scenario};
use planner::topology::{Network, Topology};
use planner::workload::{Demand, Workload, Zipf};

/// Large, so that the smallest store holds few and a short run fills it.
pub(crate) const OBJECT_BYTES: u64 = 7000;
pub(crate) const OBJECTS_PER_CACHE: u64 = 100;
const REQUESTS_PER_S: f64 = 1000.0;

pub(crate) struct Case {
    pub(crate) name: &'static str,
    pub(crate) kind: Kind,
    adjust: fn(&mut Scenario),
}

const fn case(name: &'static str, kind: Kind, adjust: fn(&mut Scenario)) -> Case {
    Case { name, kind, adjust }
}

const fn plain(name: &'static str, kind: Kind) -> Case {
    case(name, kind, |_| ())
}

pub(crate) const CASES: [Case; 23] = [
    plain("symmetric", Kind::Symmetric),
    plain("asymmetric", Kind::Asymmetric),
    plain("multicast", Kind::Multicast),
    case("two clusters, S3-FIFO", Kind::Symmetric, |scenario| {
        split(scenario);
        scenario.params.policy = PolicyKind::S3Fifo;
    }),
    case("each cluster asked", Kind::Multicast, |scenario| {
        split(scenario);
        scenario.params.ask_each_cluster = true;
    }),
    case("bin packing, unequal sizes", Kind::Symmetric, |scenario| {
        scenario.capacities[0] *= 2;
        scenario.pins =
            plan::bin_pack(scenario, &demand(scenario), plan::PACKING_SLACK, usize::MAX);
    }),
    case("local fraction", Kind::Symmetric, |scenario| {
        scenario.params.local_fraction = 0.5;
    }),
    plain("none", Kind::None),
    plain("edge", Kind::Edge),
    plain("lce", Kind::Lce),
    plain("lcd", Kind::Lcd),
    plain("lcp", Kind::Lcp),
    plain("probcache", Kind::ProbCache),
    plain("cl4m", Kind::Cl4m),
    case("static", Kind::Static, |scenario| {
        scenario.placement = Placement::from_warmup(scenario).unwrap();
    }),
    case("mc3", Kind::Mc3, |scenario| {
        scenario.params.storage_cost = 2.0;
    }),
    case("random-walk", Kind::RandomWalk, walk),
    case("random-walk, stateful", Kind::RandomWalk, |scenario| {
        walk(scenario);
        (scenario.params.stateful, scenario.params.counter_threshold) = (true, 1);
    }),
    plain("big", Kind::Big),
    case("big, separate copies", Kind::Big, |scenario| {
        scenario.params.share_copies = false;
    }),
    case("big, S3-FIFO", Kind::Big, |scenario| {
        scenario.params.policy = PolicyKind::S3Fifo;
    }),
    case("big, dCLIMB", Kind::Big, |scenario| {
        scenario.params.climb = true;
    }),
    case("big, allotments", Kind::Big, |scenario| {
        scenario.allotments = plan::big_allotments(scenario, &demand(scenario));
    }),
];

fn split(scenario: &mut Scenario) {
    scenario.clusters = vec![0, 0, 1, 0, 0, 1, 1];
}

fn walk(scenario: &mut Scenario) {
    (scenario.params.search_time, scenario.params.counter_decay) = (0.005, 2.0);
}

fn demand(scenario: &Scenario) -> Demand {
    let warmup = 0..scenario.workload.warmup();
    Demand::measure(&scenario.workload, &scenario.network, 1, warmup).unwrap()
}

impl Case {
    pub(crate) fn named(name: &str) -> &'static Self {
        CASES.iter().find(|case| case.name == name).unwrap()
    }

    /// A binary tree of seven, or for walks two domains of four. Clients are at the last four.
    pub(crate) fn map(&self) -> &'static str {
        match self.kind {
            Kind::RandomWalk => "tiers:2x4",
            _ => "tree:2x3",
        }
    }

    pub(crate) fn network(&self) -> Network {
        Network::new(Topology::load(self.map()).unwrap())
    }

    pub(crate) fn is_timed_or_random(&self) -> bool {
        self.kind.is_timed() || matches!(self.kind, Kind::Lcp | Kind::ProbCache)
    }

    pub(crate) fn scenario(&self, workload: Workload) -> Scenario {
        let capacity = OBJECTS_PER_CACHE * OBJECT_BYTES;
        let mut scenario = Scenario::new(self.network(), Arc::new(workload), self.kind, capacity);
        (self.adjust)(&mut scenario);
        scenario
    }

    /// Writes a trace of Zipf requests for names under `prefix`, from clients of unequal rates.
    pub(crate) fn write_trace(&self, path: &Path, prefix: &str, alpha: f64, requests: u64) {
        let network = self.network();
        let zipf = Workload::Zipf(Zipf {
            contents: 2000,
            alpha,
            spatial_skew: 0.5,
            rate: REQUESTS_PER_S / network.clients.len() as f64,
            warmup: 0,
            requests,
            ..Zipf::default()
        });
        let mut text = "time,client,name,size\n".to_owned();
        let mut requests = zipf.requests(&network, 1).unwrap();
        while let Some(request) = requests.next_request().unwrap() {
            let (time, client, key) = (request.time, request.router, request.key);
            writeln!(text, "{time},n{client},{prefix}/{key},{OBJECT_BYTES}").unwrap();
        }
        std::fs::write(path, text).unwrap();
    }
}

pub(crate) fn open_trace(path: &Path, warmup: u64) -> Workload {
    let Workload::Trace(mut trace) = Workload::open(path).unwrap() else {
        panic!("not a trace")
    };
    (trace.warmup, trace.requests) = (warmup, trace.length() - warmup);
    Workload::Trace(trace)
}

pub(crate) fn cluster_file(scenario: &Scenario) -> Config {
    let deployment = Deployment {
        object_bytes: OBJECT_BYTES,
        ..Deployment::default()
    };
    let mut config = deployment.config(scenario).unwrap();
    // New nodes would look for names at their previous homes, which the simulator has none of.
    config.handover = Some(TimeSpan(Duration::ZERO));
    // A loaded machine must not look like a failed node.
    (config.health.interval, config.health.fall) = (TimeSpan(Duration::from_millis(200)), 50);
    config
}
