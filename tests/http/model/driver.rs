//! The steps of a run: content is changed in every way while each kind of fault lasts.

use std::time::Instant;

use fastrand::Rng;
use testkit::{Signal, wait_for};

use super::client::{Client, Get};
use super::content::{self, FOLDERS, OBJECTS};
use super::history::{Change, Cut, History};
use super::origin::{Edit, Origin};
use super::site::{NODES, Site};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Calm,
    Stop,
    Kill,
    Freeze,
    Cut,
    Drain,
}

impl Fault {
    pub(super) const ALL: [Self; 6] = [
        Self::Calm,
        Self::Stop,
        Self::Kill,
        Self::Freeze,
        Self::Cut,
        Self::Drain,
    ];
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Way {
    Put,
    Delete,
    /// Through the admin API of one node.
    Purge,
    PurgeCommand,
}

impl Way {
    pub(super) const ALL: [Self; 4] = [Self::Put, Self::Delete, Self::Purge, Self::PurgeCommand];
}

pub(super) struct Driver<'a> {
    pub(super) site: &'a mut Site,
    pub(super) origin: &'a Origin,
    pub(super) history: &'a mut History,
    pub(super) ways: Vec<Way>,
    pub(super) rng: Rng,
}

impl Driver<'_> {
    /// Causes a fault at one node, changes content meanwhile, and puts the fault right.
    pub(super) fn step(&mut self, fault: Fault) {
        let victim = self.rng.usize(..NODES);
        let all: Vec<_> = (0..NODES).collect();
        let others: Vec<_> = (0..NODES).filter(|&node| node != victim).collect();
        self.note(format!("{fault:?} begins at n{victim}"));
        match fault {
            Fault::Calm => (0..4).for_each(|_| self.change_in_every_way(fault, &all)),
            Fault::Stop | Fault::Kill => {
                if fault == Fault::Stop {
                    self.site.daemon(victim).signal(Signal::SIGTERM);
                    // It goes on answering for a while after it has told the others.
                    self.change_in_every_way(fault, &others);
                } else {
                    self.site.daemon(victim).signal(Signal::SIGKILL);
                }
                let status = self.site.daemon(victim).wait();
                assert_eq!(status.success(), fault == Fault::Stop);
                self.note(format!("n{victim} has ended"));
                self.change_in_every_way(fault, &others);
                self.note(format!("n{victim} starts"));
                self.site.start(victim);
            }
            Fault::Freeze => {
                self.site.daemon(victim).signal(Signal::SIGSTOP);
                self.change_in_every_way(fault, &others);
                self.thaw(victim);
            }
            Fault::Cut => self.cut(victim, &others),
            Fault::Drain => {
                self.site.drain(victim, true);
                self.change_in_every_way(fault, &all);
                self.note(format!("n{victim} is put back"));
                self.site.drain(victim, false);
            }
        }
        self.read_everything(&[victim]);
        self.site.wait_until_all_are_up();
        self.note("all find each other up".to_owned());
        self.read_everything(&all);
    }

    /// Gives the number of hits.
    pub(super) fn read_everything(&mut self, nodes: &[usize]) -> usize {
        (0..OBJECTS).map(|object| self.read(object, nodes)).sum()
    }

    fn read(&mut self, object: usize, nodes: &[usize]) -> usize {
        let mut hits = 0;
        for &node in nodes {
            let read = wait_for("an answer", || Client::of(node).get(&Get::plain(object)));
            hits += usize::from(read.is_hit);
            self.history.reads.push(read);
        }
        hits
    }

    /// Requests wait in its sockets, so that they are the first thing that it sees.
    fn thaw(&mut self, node: usize) {
        let begin = |get| {
            let mut client = Client::of(node);
            (client.begin(&get).unwrap(), client, get)
        };
        let waiting: Vec<_> = (0..OBJECTS).map(Get::plain).map(begin).collect();
        self.note(format!("n{node} thaws"));
        self.site.daemon(node).signal(Signal::SIGCONT);
        for (began, mut client, get) in waiting {
            self.history.reads.extend(client.finish(&get, began));
        }
    }

    fn cut(&mut self, node: usize, others: &[usize]) {
        let began = Instant::now();
        self.site.cut(node);
        self.change_in_every_way(Fault::Cut, others);
        self.change_in_every_way(Fault::Cut, &[node]);
        // Or their finding each other up would say nothing about the healing.
        self.site.wait_until_down(node, others);
        for &other in others {
            self.site.wait_until_down(other, &[node]);
        }
        self.note(format!("the cut of n{node} ends"));
        self.site.heal(node);
        self.site.wait_until_all_are_up();
        self.history.cuts.push(Cut {
            node,
            began,
            healed: Instant::now(),
        });
    }

    /// Makes each change at one of `nodes`, and then reads at them all.
    fn change_in_every_way(&mut self, fault: Fault, nodes: &[usize]) {
        let mut ways = self.ways.clone();
        self.rng.shuffle(&mut ways);
        for way in ways {
            let (node, object) = (
                nodes[self.rng.usize(..nodes.len())],
                self.rng.usize(..OBJECTS),
            );
            match way {
                Way::Put => self.put(node, object),
                Way::Delete => self.delete(node, object),
                // The command would wait long for a frozen node.
                Way::PurgeCommand if fault != Fault::Freeze => self.purge(fault, None, object),
                Way::Purge | Way::PurgeCommand => self.purge(fault, Some(node), object),
            }
            self.read(object, nodes);
        }
    }

    fn put(&mut self, node: usize, object: usize) {
        let version = wait_for("a PUT to succeed", || Client::of(node).put(object));
        self.acknowledge(object, version, Some(node), format!("PUT at n{node}"));
    }

    /// The cache learns of it from a reload.
    fn delete(&mut self, node: usize, object: usize) {
        let status = if self.rng.bool() { 404 } else { 410 };
        // To be gone once more is no change.
        if self.origin.is_gone(object) {
            self.put(node, object);
        }
        let version = self.origin.edit(object, Edit::Delete(status));
        let reload = Get {
            is_reload: true,
            ..Get::plain(object)
        };
        wait_for("a reload to find the object gone", || {
            let stamps = Client::of(node).get(&reload)?.stamps?;
            (stamps.first()?.version == version).then_some(())
        });
        self.acknowledge(object, version, Some(node), format!("{status} at n{node}"));
    }

    fn purge(&mut self, fault: Fault, node: Option<usize>, object: usize) {
        let (folder, prefix) = (object % FOLDERS.len(), self.rng.bool());
        let (url, objects) = if prefix {
            let objects = (folder..OBJECTS).step_by(FOLDERS.len()).collect();
            (format!("http://a.test{}", FOLDERS[folder]), objects)
        } else {
            (content::url(object), vec![object])
        };
        let (edit, tag) = [(Edit::Replace, "a new"), (Edit::Mend, "the same")][self.rng.usize(..2)];
        let edit = |object| (object, self.origin.edit(object, edit));
        let versions: Vec<_> = objects.into_iter().map(edit).collect();
        let place = if let Some(node) = node {
            self.site.purge_at(node, &url, prefix);
            format!("at n{node}")
        } else {
            let is_one_away = matches!(fault, Fault::Stop | Fault::Kill);
            self.site.purge_everywhere(&url, prefix, is_one_away);
            "by the command".to_owned()
        };
        for (object, version) in versions {
            let how = format!("purge of {url} {place}, under {tag} ETag");
            self.acknowledge(object, version, node, how);
        }
    }

    fn acknowledge(&mut self, object: usize, version: u64, node: Option<usize>, how: String) {
        self.history.changes.push(Change {
            object,
            version,
            node,
            ended: Instant::now(),
            how,
        });
    }

    fn note(&mut self, event: String) {
        self.history.events.push((Instant::now(), event));
    }
}
