//! Sends the requests in order, from as many threads as may be in flight.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::sync::Once;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use ndn::MAX_PACKET_BYTES;
use output::{ProgressBar, csv_field, notice, progress_bar};
use parking_lot::Mutex;
use planner::sim::Latencies;
use planner::workload::{NamedRequests, Request};

use crate::Replay;
use crate::entries::Entries;
use crate::http_client::HttpClient;
use crate::naming::{Naming, Wanted};
use crate::ndn_client::NdnClient;
use crate::origin::Origins;

/// Failures in a row that end a replay.
const MOST_FAILURES: u64 = 100;
/// The same, as the time that they took together.
const SILENCE_MS: f64 = 30_000.0;

/// What the clients saw of one stretch.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) answered: u64,
    pub(crate) failed: u64,
    pub(crate) first_failure: Option<String>,
    pub(crate) bytes: u64,
    pub(crate) seconds: f64,
    pub(crate) summed_ms: f64,
    pub(crate) latencies: Latencies,
    failed_in_a_row: u64,
}

pub(crate) struct Driver<'a> {
    replay: &'a Replay<'a>,
    entries: &'a Entries<'a>,
    origins: Option<&'a Origins>,
    naming: Naming,
    queue: Mutex<Queue<'a>>,
    log: Option<Mutex<BufWriter<File>>>,
    started: Instant,
    bar: ProgressBar,
    too_large: Once,
}

struct Queue<'a> {
    requests: NamedRequests<'a>,
    /// The requests left of this stretch.
    left: u64,
    /// When its first request was taken, and that request's own time.
    start: Option<(Instant, f64)>,
}

impl<'a> Driver<'a> {
    pub(crate) fn new(
        replay: &'a Replay<'a>,
        entries: &'a Entries<'a>,
        origins: Option<&'a Origins>,
    ) -> Result<Self> {
        let workload = replay.workload;
        let log = replay.log.as_ref().map(|path| {
            let file = File::create_new(path);
            let file = file.with_context(|| format!("cannot create {}", path.display()))?;
            let mut log = BufWriter::new(file);
            let size = if workload.is_sized() { ",size" } else { "" };
            writeln!(log, "time,client,name{size}")?;
            anyhow::Ok(Mutex::new(log))
        });
        Ok(Self {
            replay,
            entries,
            origins,
            naming: Naming::new(replay.config),
            queue: Mutex::new(Queue {
                requests: workload.named_requests(replay.network, replay.seed)?,
                left: 0,
                start: None,
            }),
            log: log.transpose()?,
            started: Instant::now(),
            bar: progress_bar(workload.warmup().saturating_add(workload.measured())),
            too_large: Once::new(),
        })
    }

    /// Sends the next `count` requests, and waits for their answers.
    pub(crate) fn send(&self, count: u64) -> Result<Tally> {
        let mut queue = self.queue.lock();
        (queue.left, queue.start) = (count, None);
        drop(queue);
        let (tally, start) = (Mutex::new(Tally::default()), Instant::now());
        let work = || {
            self.work(&tally)
                .inspect_err(|_| self.queue.lock().left = 0)
        };
        thread::scope(|scope| {
            let spawn = |_| thread::Builder::new().spawn_scoped(scope, work);
            let workers: Vec<_> = (0..self.replay.parallel).map(spawn).collect();
            let join = |worker: std::io::Result<thread::ScopedJoinHandle<'_, _>>| {
                worker?.join().map_err(|_| anyhow!("a client panicked"))?
            };
            workers.into_iter().try_for_each(join)
        })?;
        Ok(Tally {
            seconds: start.elapsed().as_secs_f64(),
            ..tally.into_inner()
        })
    }

    pub(crate) fn finish(&self) -> Result<()> {
        self.bar.finish_and_clear();
        let flushed = self.log.iter().try_for_each(|log| log.lock().flush());
        flushed.context("cannot write the log")
    }

    fn work(&self, tally: &Mutex<Tally>) -> Result<()> {
        let mut clients = (
            NdnClient::new(self.replay.retry_after),
            HttpClient::new(self.replay.config.nodes.len()),
        );
        while let Some((request, name)) = self.next_when_due()? {
            self.write_log(request, &name)?;
            let start = Instant::now();
            let answer = self
                .fetch(&mut clients, request, &name)
                .with_context(|| format!("cannot get {name}"));
            let ms = start.elapsed().as_secs_f64() * 1e3;
            self.bar.inc(1);
            let tally = &mut *tally.lock();
            match answer {
                Ok(bytes) => {
                    tally.answered += 1;
                    tally.bytes += bytes;
                    tally.summed_ms += ms;
                    tally.latencies.record(ms);
                    tally.failed_in_a_row = 0;
                }
                Err(error) => {
                    tally.failed += 1;
                    tally.failed_in_a_row += 1;
                    // A refusal is quick, and may be of that name alone. Silence is not.
                    let is_silent = tally.failed_in_a_row as f64 * ms > SILENCE_MS;
                    if is_silent || tally.failed_in_a_row >= MOST_FAILURES {
                        return Err(error);
                    }
                    tally.first_failure.get_or_insert(format!("{error:#}"));
                }
            }
        }
        Ok(())
    }

    fn next_when_due(&self) -> Result<Option<(Request, String)>> {
        let mut queue = self.queue.lock();
        if queue.left == 0 {
            return Ok(None);
        }
        queue.left -= 1;
        let next = queue.requests.next_request()?;
        if let Some(((request, _), speed)) = next.as_ref().zip(self.replay.speed) {
            let (start, first) = *queue.start.get_or_insert((Instant::now(), request.time));
            drop(queue);
            let due = Duration::try_from_secs_f64((request.time - first) / speed)?;
            thread::sleep(due.saturating_sub(start.elapsed()));
        }
        Ok(next)
    }

    fn write_log(&self, request: Request, name: &str) -> Result<()> {
        let Some(log) = &self.log else {
            return Ok(());
        };
        let router = &self.replay.network.topology.nodes[usize::from(request.router)];
        let (client, name) = (csv_field(&router.name), csv_field(name));
        let size = self.replay.workload.is_sized().then_some(request.size);
        let size = size.map(|size| format!(",{size}")).unwrap_or_default();
        let mut log = log.lock();
        let time = self.started.elapsed().as_secs_f64();
        writeln!(log, "{time:.6},{client},{name}{size}").context("cannot write the log")
    }

    /// The size of the answer.
    fn fetch(
        &self,
        (ndn, http): &mut (NdnClient, HttpClient),
        request: Request,
        name: &str,
    ) -> Result<u64> {
        let bytes = request.size * self.replay.workload.unit_bytes();
        let expect = |name: &[u8]| self.origins.inspect(|origins| origins.expect(name, bytes));
        let (entry, answer) = match self.naming.wanted(name)? {
            Wanted::Ndn(name) => {
                if bytes > MAX_PACKET_BYTES as u64 {
                    let text =
                        "over NDN a request is for one packet, so larger objects count as one";
                    self.too_large.call_once(|| notice(text));
                }
                expect(name.as_bytes());
                let entry = self.entries.ndn(request.router);
                (entry, ndn.fetch(entry.address, &name))
            }
            Wanted::Http(url) => {
                expect(url.target().as_bytes());
                let entry = self.entries.http(request.router)?;
                (entry, http.fetch(entry.address, &url))
            }
        };
        answer.with_context(|| format!("{} at {}", entry.member, entry.address))
    }
}
