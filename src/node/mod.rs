//! `hashroute node`, and `hashroute serve`, which is a cluster of one node.

mod http_flags;
mod measure;
mod member;
mod privileges;
pub(crate) mod serve;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use control::{Process, Role, Source};

use self::member::NodeMember;

/// Run a cache node of a cluster
///
/// It follows changes of the cluster file. SIGTERM finishes pending requests and flushes the store.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  hashroute node --config cluster.toml --name n1
  hashroute node --config etcd://198.18.0.5:2379/hashroute --name n1")]
pub(crate) struct Args {
    #[command(flatten)]
    member: MemberArgs,
}

/// Which member of which cluster a process is.
#[derive(Debug, clap::Args)]
pub(crate) struct MemberArgs {
    /// The cluster file: a path, or etcd://HOST:PORT/KEY
    #[arg(long, value_name = "SOURCE", env = "HASHROUTE_CONFIG")]
    config: Source,
    /// This member's name in the file
    #[arg(long)]
    pub(crate) name: String,
    /// Where to keep drains and the last good copy from etcd [default: /var/lib/hashroute for
    /// root, else ~/.local/state/hashroute]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

impl MemberArgs {
    pub(crate) fn process(&self, role: Role) -> Result<Process> {
        let state_dir = self.state_dir.as_deref();
        Process::new(self.config.clone(), &self.name, role, state_dir)
    }
}

pub(crate) fn run(args: &Args) -> Result<()> {
    let (process, name) = (args.member.process(Role::Node)?, &args.member.name);
    let config = process.config();
    let lacks_af_xdp = |id| config.node(id).af_xdp.is_none();
    if config.node_id(name).is_some_and(lacks_af_xdp) && !config.has_one_address() {
        privileges::shed_those_of_bpf()?;
    }
    run_until_stopped(process, name, true)
}

fn run_until_stopped(process: Process, name: &str, is_member: bool) -> Result<()> {
    let member = Arc::new(NodeMember::start(
        process.config(),
        name,
        is_member,
        process.secrets(),
    )?);
    process.run(member.clone())?;
    member.shutdown()
}
