//! Telling a broken path from a quiet or a busy one, and when to try it again.

use std::time::{Duration, Instant};

/// How often a path is judged. Rounds are counted and not timed, so a member that was itself stopped
/// blames nothing when it wakes.
pub const ROUND: Duration = Duration::from_millis(100);
/// Readings in a row in which nothing arrives, so that packets under way have had their time.
const SILENT_READINGS: u32 = 3;
/// The least readings and packets on which a partial loss is judged.
const WINDOW: (u64, u64) = (8, 30);
/// With this many arrivals a reading, what is missing may be put down to overload.
const BUSY: u64 = 100;
const FIRST_PAUSE: Duration = Duration::from_secs(10);
const LONGEST_PAUSE: Duration = Duration::from_mins(10);

/// The ways in which a path loses packets without a word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// What the kernel steers does not reach a node.
    Requests,
    /// What a node sends through the router does not come out.
    Replies,
    /// What a node sends from the router's address does not arrive.
    DirectReplies,
    /// A node does not answer a TCP handshake from the cluster's one address.
    Handshakes,
    /// What XDP hands to a node's `AF_XDP` sockets does not reach them.
    AfXdpRequests,
    /// What the node sends through them does not arrive.
    AfXdpReplies,
}

impl Fault {
    /// Those that a router finds.
    pub const OF_ROUTERS: [Self; 4] = [
        Self::Requests,
        Self::Replies,
        Self::DirectReplies,
        Self::Handshakes,
    ];
    /// Those that a node finds.
    pub const OF_NODES: [Self; 2] = [Self::AfXdpRequests, Self::AfXdpReplies];

    /// The name in metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::Requests => "requests_lost",
            Self::Replies => "replies_lost",
            Self::DirectReplies => "direct_replies_lost",
            Self::Handshakes => "tcp_handshakes_lost",
            Self::AfXdpRequests => "af_xdp_requests_lost",
            Self::AfXdpReplies => "af_xdp_replies_lost",
        }
    }
}

/// Why a member is slower than it was told to be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Trouble {
    /// The loss that it has stepped down for, if that is why.
    pub fault: Option<Fault>,
    /// What is wrong, and what it does instead.
    pub cause: String,
    /// What an operator can do.
    pub cure: &'static str,
}

/// What one pair of counts says of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// Too little to say.
    Unsure,
    /// Packets arrive.
    Arriving,
    /// Over a third are lost, but so many arrive that it may be overload.
    Strained,
    /// All are lost, or over a third.
    Lost,
}

#[derive(Clone, Copy, Debug, Default)]
struct Window {
    readings: u64,
    lossy_readings: u64,
    sent: u64,
    arrived: u64,
}

/// Judges a path by the running counts of its two ends.
#[derive(Clone, Copy, Debug, Default)]
pub struct LossMeter {
    /// The sent and the arrived of the last reading.
    last: Option<(u64, u64)>,
    /// Whatever was sent beyond this count has not arrived.
    excused: u64,
    silent_readings: u32,
    window: Window,
}

impl LossMeter {
    /// Takes the count of arrivals, and the sender's count from before and from after that one was
    /// taken. Fewer than `least` missing packets prove nothing.
    pub fn read(&mut self, [before, after]: [u64; 2], arrived: u64, least: u64) -> Reading {
        let Some(last) = self.last.replace((before, arrived)) else {
            self.excuse(after);
            return Reading::Unsure;
        };
        let (sent, came) = (
            before.saturating_sub(last.0),
            arrived.saturating_sub(last.1),
        );
        if came > 0 {
            (self.excused, self.silent_readings) = (after, 0);
        } else if self.missing() >= least {
            self.silent_readings += 1;
        } else {
            self.silent_readings = 0;
        }
        let leak = self.find_leak(sent, came);
        if self.silent_readings >= SILENT_READINGS {
            return Reading::Lost;
        }
        leak.unwrap_or(if came > 0 {
            Reading::Arriving
        } else {
            Reading::Unsure
        })
    }

    /// A loss must be spread over the window, since one burst can overflow any queue.
    fn find_leak(&mut self, sent: u64, came: u64) -> Option<Reading> {
        let is_lossy = |sent: u64, came: u64| 3 * came < 2 * sent;
        let window = &mut self.window;
        window.readings += u64::from(sent > 0);
        window.lossy_readings += u64::from(is_lossy(sent, came));
        (window.sent, window.arrived) = (window.sent + sent, window.arrived + came);
        if window.readings < WINDOW.0 || window.sent < WINDOW.1 {
            return None;
        }
        let window = std::mem::take(window);
        let is_leak =
            is_lossy(window.sent, window.arrived) && 2 * window.lossy_readings > window.readings;
        let is_busy = window.arrived >= BUSY * window.readings;
        is_leak.then_some(if is_busy {
            Reading::Strained
        } else {
            Reading::Lost
        })
    }

    /// The packets sent since the last one arrived, as of the last reading.
    pub fn missing(&self) -> u64 {
        (self.last).map_or(0, |(sent, _)| sent.saturating_sub(self.excused))
    }

    /// Holds nothing against the first `sent` packets.
    pub fn excuse(&mut self, sent: u64) {
        *self = Self {
            last: self.last,
            excused: sent,
            ..Self::default()
        };
    }
}

/// When to try a path again: after ten seconds, and twice as long each time that it fails anew.
#[derive(Clone, Copy, Debug, Default)]
pub struct Retry {
    due: Option<Instant>,
    /// The last try, and the pause before it.
    last: Option<(Instant, Duration)>,
    pause: Duration,
}

impl Retry {
    /// Notes a failure, and gives the time until the next try.
    pub fn schedule(&mut self, now: Instant) -> Duration {
        if self.due.is_none() {
            let recent = self.last.filter(|&(then, _)| now < then + LONGEST_PAUSE);
            self.pause = recent.map_or(FIRST_PAUSE, |(_, pause)| LONGEST_PAUSE.min(2 * pause));
        }
        self.due = Some(now + self.pause);
        self.pause
    }

    /// Whether to try now. Says so once.
    pub fn is_due(&mut self, now: Instant) -> bool {
        let is_due = self.due.take_if(|due| *due <= now).is_some();
        if is_due {
            self.last = Some((now, self.pause));
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first reading that finds a loss, given what each sends and what arrives in it.
    fn first_loss(rounds: impl IntoIterator<Item = (u64, u64)>) -> Option<usize> {
        let (mut meter, mut sent, mut arrived) = (LossMeter::default(), 500, 70);
        meter.read([sent; 2], arrived, 2);
        rounds.into_iter().position(|(more, came)| {
            (sent, arrived) = (sent + more, arrived + came);
            meter.read([sent; 2], arrived, 2) == Reading::Lost
        })
    }

    #[test]
    fn two_missing_packets_are_a_loss_and_one_is_not() {
        let then_quiet = |start: &[(u64, u64)]| first_loss([start, &[(0, 0); 50]].concat());
        assert_eq!(then_quiet(&[(9, 9), (1, 0)]), None);
        assert_eq!(then_quiet(&[(9, 9), (1, 0), (1, 0)]), Some(4));
        assert_eq!(then_quiet(&[(9, 9), (5, 0), (0, 0), (0, 5)]), None);
    }

    #[test]
    fn a_steady_leak_is_a_loss_but_overload_and_a_burst_are_not() {
        assert_eq!(first_loss([(10, 5); 50]), Some(7));
        assert_eq!(first_loss([(100_000, 13_000); 50]), None);
        let bursts = (0..50).map(|round| if round % 10 == 0 { (900, 90) } else { (4, 4) });
        assert_eq!(first_loss(bursts), None);
    }

    #[test]
    fn packets_that_pass_the_count_or_lag_behind_it_are_never_a_loss() {
        let mut rng = fastrand::Rng::with_seed(12);
        for _ in 0..200 {
            let (mut meter, mut sent, mut arrived) = (LossMeter::default(), 0, 0);
            let most = [1, 3, 40, 5000][rng.usize(..4)];
            for _ in 0..200 {
                let settled = sent;
                sent += rng.u64(..=most) * u64::from(rng.bool());
                let before = sent;
                sent += rng.u64(..=most) * u64::from(rng.u8(..8) == 0);
                arrived = rng.u64(arrived.max(settled).max(before.saturating_sub(1))..=sent);
                assert_ne!(meter.read([before, sent], arrived, 1), Reading::Lost);
            }
        }
    }

    #[test]
    fn the_pause_doubles_up_to_its_bound_and_a_long_peace_resets_it() {
        let (mut retry, mut now) = (Retry::default(), Instant::now());
        for seconds in [10, 20, 40, 80, 160, 320, 600, 600] {
            let pause = retry.schedule(now);
            assert_eq!((pause.as_secs(), retry.schedule(now)), (seconds, pause));
            assert!(!retry.is_due(now + pause.mul_f32(0.99)));
            now += pause;
            assert!(retry.is_due(now) && !retry.is_due(now));
        }
        assert_eq!(retry.schedule(now + LONGEST_PAUSE), FIRST_PAUSE);
    }
}
