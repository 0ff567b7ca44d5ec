//! How members that follow a file catch up on drains: each pulls the logs of a few others.

use std::thread;
use std::time::Duration;

use cluster::Config;
use cluster_secret::Secrets;

use crate::admin::Token;
use crate::drain_log::DrainLog;
use crate::running::RunningMember;
use crate::{Contact, Fleet};

const INTERVAL: Duration = Duration::from_secs(1);

/// How many members are asked at once, and how long they have to answer.
#[derive(Clone, Copy)]
pub(crate) struct Fanout(usize, Duration);

/// For each round: the same cost in a cluster of any size, and time for a distant member.
const FEW: Fanout = Fanout(2, Duration::from_secs(2));
/// For when something waits, such as a start, which a frozen member must not hold up for long.
pub(crate) const MANY: Fanout = Fanout(16, Duration::from_millis(500));

/// Never returns.
pub(crate) fn run(running: &RunningMember) {
    loop {
        thread::sleep(INTERVAL);
        exchange(running, FEW);
    }
}

/// Takes up the news of some other members.
pub(crate) fn exchange(running: &RunningMember, fanout: Fanout) {
    let (in_force, name) = (running.in_force(), &running.identity.name);
    let (config, known) = (&in_force.revision.written, running.drain_log());
    let secrets = &running.identity.secret_file.secrets;
    let logs = fetch(config, name, in_force.token, secrets, &known, fanout);
    if let Err(error) = running.merge_drains(logs) {
        tracing::warn!(cause = %format!("{error:#}"), "cannot take up another member's drains");
    }
}

/// The logs of some members other than `name`, chosen at random.
pub(crate) fn fetch(
    config: &Config,
    name: &str,
    token: Option<Token>,
    secrets: &Secrets,
    known: &DrainLog,
    Fanout(count, patience): Fanout,
) -> Vec<DrainLog> {
    let mut others = Contact::all(config);
    others.retain(|member| member.name != name);
    fastrand::shuffle(&mut others);
    others.truncate(count);
    Fleet::within(others, token, secrets).drain_logs(known, patience)
}
