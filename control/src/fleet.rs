//! Acting on every member of a cluster, through their admin APIs.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use cluster::Config;
use cluster_secret::Secrets;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::admin::{
    Client, DEFAULT_ADDRESS, DrainRequest, DrainsReply, PurgeRequest, Purged, Roster, Token,
};
use crate::drain_log::{DrainLog, Stamp};
use crate::outcome::{Failure, Outcome};
use crate::{Contact, Demand, Overview, Role, Status, Target};

/// How many members are asked at once.
const PARALLEL: usize = 64;
const STATUS_PATIENCE: Duration = Duration::from_secs(3);
const CHANGE_PATIENCE: Duration = Duration::from_secs(20);
/// A purge by prefix reads every key of a store.
const PREFIX_PATIENCE: Duration = Duration::from_mins(5);

/// The members of one cluster.
pub struct Fleet {
    members: Vec<Contact>,
    token: Option<Token>,
    /// Empty for an operator, who has only the token.
    secrets: Secrets,
}

impl Fleet {
    fn new(members: Vec<Contact>, token: Option<Token>) -> Self {
        Self::within(members, token, &Secrets::default())
    }

    /// The members as one of them calls on the others.
    pub(crate) fn within(members: Vec<Contact>, token: Option<Token>, secrets: &Secrets) -> Self {
        let secrets = secrets.clone();
        Self {
            members,
            token,
            secrets,
        }
    }

    /// The members that a cluster file lists.
    pub fn of(config: &Config) -> Result<Self> {
        let token = Token::find(config.admin.token_file.as_deref())?;
        Ok(Self::new(Contact::all(config), token))
    }

    /// The members known to the one whose admin API is at `address`, or at the default address.
    pub fn around(address: Option<SocketAddr>) -> Result<Self> {
        let (address, token) = (address.unwrap_or(DEFAULT_ADDRESS), Token::find(None)?);
        let Roster { name, mut members } =
            Client::new(token.clone(), Secrets::default(), STATUS_PATIENCE)
                .ask(address, "/v1/members")
                .with_context(|| {
                    format!("cannot reach a member at {address} (see --admin and --config)")
                })?;
        for member in members.iter_mut().filter(|member| member.name == name) {
            member.admin = vec![address];
        }
        Ok(Self::new(members, token))
    }

    /// The state of the cluster.
    pub fn overview(&self) -> Overview {
        self.overview_with(None)
    }

    /// The same, from inside the member whose status is `own`.
    pub(crate) fn overview_with(&self, own: Option<&Status>) -> Overview {
        let client = self.client(STATUS_PATIENCE);
        let mut statuses = Outcome::default();
        self.ask_each(None, &mut statuses, |member| match own {
            Some(own) if own.name == member.name => Ok(own.clone()),
            _ => client.call(member, "/v1/status", None),
        });
        Overview::new(&self.members, statuses)
    }

    /// Takes a node out of every member's tables, or puts it back.
    pub fn drain(&self, node: &str, drained: bool) -> Result<Outcome<()>> {
        let is_it = |member: &Contact| member.role == Role::Node && member.name == node;
        ensure!(self.members.iter().any(is_it), "no node is named {node:?}");
        // One stamp for all, later than any that they hold, whatever this machine's clock says.
        let logs = self.drain_logs(&DrainLog::default(), STATUS_PATIENCE);
        let stamp = Stamp::after(logs.iter().filter_map(|log| log.stamp(node)).max());
        // Not in the body, where releases without stamps would refuse it.
        let path = format!("/v1/drain?stamp={stamp}");
        let node = node.to_owned();
        let request = json!(DrainRequest { node, drained });
        let (client, mut outcome) = (self.client(CHANGE_PATIENCE), Outcome::default());
        // Nodes first, so that they expect the names that the routers then send them.
        for role in [Role::Node, Role::Router] {
            self.ask_each(Some(role), &mut outcome, |member| {
                let reply = client.call::<Value>(member, &path, Some(&request));
                reply.map(drop)
            });
        }
        Ok(outcome)
    }

    /// The drain logs of the members that answer. One that is the same as `known` comes empty.
    pub(crate) fn drain_logs(&self, known: &DrainLog, patience: Duration) -> Vec<DrainLog> {
        let path = format!("/v1/drains?unless={}", known.shared().digest());
        let (client, mut outcome) = (self.client(patience), Outcome::default());
        self.ask_each(None, &mut outcome, |member| {
            let reply: DrainsReply = client.call(member, &path, None)?;
            ensure!(
                reply.listen == Some(member.listen),
                "it is another cluster's"
            );
            Ok(reply.drains)
        });
        for Failure { name, error } in outcome.failed {
            tracing::debug!(member = %name, cause = %error, "cannot fetch a member's drains");
        }
        outcome.done.into_values().collect()
    }

    /// Purges everywhere. Gives the entries that each member removed.
    pub fn purge(&self, request: &PurgeRequest) -> Result<Outcome<u64>> {
        let is_ndn = matches!(request.understand(None)?.target, Target::Ndn(_));
        let (prefix, request) = (request.prefix, json!(request));
        let client = self.client(if prefix {
            PREFIX_PATIENCE
        } else {
            CHANGE_PATIENCE
        });
        let purge = |member: &Contact, id: u64| {
            client.call::<Purged>(member, &format!("/v1/purge?id={id}"), Some(&request))
        };
        let (id, mut replies) = (fastrand::u64(..), Outcome::default());
        self.ask_each(Some(Role::Node), &mut replies, |member| purge(member, id));
        // A node of an earlier release may have copied the entry back from one purged later.
        if replies.done.len() > 1 && replies.done.values().any(|reply| reply.id.is_none()) {
            let first = std::mem::take(&mut replies.done);
            self.ask_each(Some(Role::Node), &mut replies, |member| {
                let second = purge(member, !id)?;
                let purged = first[&member.name].purged + second.purged;
                Ok(Purged { purged, ..second })
            });
        }
        // Routers last, since they fill their caches from the nodes.
        let failed_nodes = replies.failed.len();
        self.ask_each(Some(Role::Router), &mut replies, |member| purge(member, id));
        if is_ndn && replies.failed.len() > failed_nodes {
            std::thread::sleep(cluster::HOT_NAME_LEASE);
        }
        let counts = replies
            .done
            .into_iter()
            .map(|(name, reply)| (name, reply.purged));
        Ok(Outcome {
            done: counts.collect(),
            failed: replies.failed,
            unstarted: replies.unstarted,
        })
    }

    /// The demand that each member has seen.
    pub fn demand(&self) -> Outcome<Vec<Demand>> {
        let (client, mut outcome) = (self.client(CHANGE_PATIENCE), Outcome::default());
        self.ask_each(None, &mut outcome, |member| {
            client.call(member, "/v1/demand", None)
        });
        outcome
    }

    fn client(&self, patience: Duration) -> Client {
        Client::new(self.token.clone(), self.secrets.clone(), patience)
    }

    /// Asks the members with `role`, or all, except those that `outcome` has already seen fail.
    fn ask_each<T: Send>(
        &self,
        role: Option<Role>,
        outcome: &mut Outcome<T>,
        ask: impl Fn(&Contact) -> Result<T> + Sync,
    ) {
        let mut waiting: Vec<_> = self.members.iter().collect();
        waiting.retain(|member| {
            let has_failed = outcome.failed.iter().any(|one| one.name == member.name);
            !has_failed && role.is_none_or(|role| role == member.role)
        });
        let threads = waiting.len().min(PARALLEL);
        let (waiting, so_far) = (Mutex::new(waiting), Mutex::new(&mut *outcome));
        let next = || waiting.lock().pop();
        let work = || {
            while let Some(member) = next() {
                let name = member.name.clone();
                match ask(member).map_err(|error| format!("{error:#}")) {
                    Ok(answer) => drop(so_far.lock().done.insert(name, answer)),
                    Err(error) => so_far.lock().failed.push(Failure { name, error }),
                }
            }
        };
        std::thread::scope(|scope| {
            for _ in 0..threads {
                scope.spawn(work);
            }
        });
        outcome.failed.sort_by(|a, b| a.name.cmp(&b.name));
    }
}
