//! Logs: one line an event, as `key=value` text or JSON, with a bounded rate from each call site.

use std::collections::HashMap;
use std::fmt::{Debug, Write as _};
use std::io::Write as _;
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context as _, Result, bail};
use parking_lot::Mutex;
use serde_json::{Map, Value};
use tracing::callsite::Identifier;
use tracing::field::{Field, Visit};
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

/// A call site may write this many lines at once, and then one each `INTERVAL`.
const BURST: u32 = 20;
const INTERVAL: Duration = Duration::from_secs(1);
const MAX_VALUE_CHARS: usize = 2048;

/// Sends logs to standard error, as `HASHROUTE_LOG` and `HASHROUTE_LOG_FORMAT` say.
pub fn start_logging() -> Result<()> {
    let setting = |name| std::env::var(name).unwrap_or_default().to_ascii_lowercase();
    let levels: Targets = match setting("HASHROUTE_LOG").as_str() {
        "" => Targets::new().with_default(Level::INFO),
        // A bare word would otherwise pass for a module's name, and silence all else.
        word if !word.contains(['=', ',']) => Targets::new().with_default(
            word.parse::<tracing::level_filters::LevelFilter>()
                .context("HASHROUTE_LOG")?,
        ),
        list => list.parse().context("HASHROUTE_LOG")?,
    };
    let is_json = match setting("HASHROUTE_LOG_FORMAT").as_str() {
        "" | "text" => false,
        "json" => true,
        other => bail!("HASHROUTE_LOG_FORMAT must be text or json, not {other:?}"),
    };
    let allowances = Mutex::default();
    let lines = Lines {
        is_json,
        is_journal: is_journal(),
        allowances,
    };
    let subscriber = tracing_subscriber::registry().with(lines).with(levels);
    Ok(tracing::subscriber::set_global_default(subscriber)?)
}

/// Whether standard error is the journal's, as `systemd.exec(5)` says to find out.
fn is_journal() -> bool {
    let own = nix::sys::stat::fstat(std::io::stderr().as_fd());
    let own = own.map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    own.is_ok_and(|own| std::env::var("JOURNAL_STREAM") == Ok(own))
}

/// Gives a line its priority in the journal, which takes this off. See `sd-daemon(3)`.
fn journal_prefix(level: Level) -> &'static str {
    match level {
        Level::ERROR => "<3>",
        Level::WARN => "<4>",
        Level::INFO => "<6>",
        _ => "<7>",
    }
}

/// What each line of a fatal error starts with.
pub fn error_prefix() -> &'static str {
    if is_journal() {
        journal_prefix(Level::ERROR)
    } else {
        ""
    }
}

struct Lines {
    is_json: bool,
    is_journal: bool,
    allowances: Mutex<HashMap<Identifier, Allowance>>,
}

/// A leaky bucket.
#[derive(Default)]
struct Allowance {
    empty_at: Option<Instant>,
    suppressed: u64,
}

impl Allowance {
    /// If a line may be written now, the number left out since the last.
    fn spend(&mut self, now: Instant) -> Option<u64> {
        let empty_at = self.empty_at.unwrap_or(now).max(now) + INTERVAL;
        if empty_at > now + INTERVAL * BURST {
            self.suppressed += 1;
            return None;
        }
        self.empty_at = Some(empty_at);
        Some(std::mem::take(&mut self.suppressed))
    }
}

impl<S: Subscriber> Layer<S> for Lines {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let site = event.metadata();
        let mut allowances = self.allowances.lock();
        let allowance = allowances.entry(site.callsite()).or_default();
        let Some(suppressed) = allowance.spend(Instant::now()) else {
            return;
        };
        drop(allowances);
        let mut fields = Fields::default();
        event.record(&mut fields);
        if suppressed > 0 {
            fields.0.push(("suppressed", suppressed.into()));
        }
        let time = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let line = if self.is_json {
            fields.into_json(time, *site.level(), site.target())
        } else {
            fields.into_text(&time, *site.level())
        };
        let prefix = if self.is_journal {
            journal_prefix(*site.level())
        } else {
            ""
        };
        // A closed standard error must not stop the cache.
        let _ = std::io::stderr().write_all(format!("{prefix}{line}\n").as_bytes());
    }
}

#[derive(Default)]
struct Fields(Vec<(&'static str, Value)>);

impl Fields {
    fn into_json(self, time: String, level: Level, target: &str) -> String {
        let level = level.as_str().to_ascii_lowercase();
        let fixed = [("time", time), ("level", level), ("module", target.into())];
        let fixed = fixed.map(|(key, text)| (key, Value::from(text)));
        let pairs = self.0.into_iter().chain(fixed);
        let object: Map<_, _> = pairs.map(|(key, value)| (key.to_owned(), value)).collect();
        Value::from(object).to_string()
    }

    fn into_text(self, time: &str, level: Level) -> String {
        let mut line = format!("{time} {level:5}");
        let is_plain = |byte: u8| byte.is_ascii_graphic() && !b"\"=\\".contains(&byte);
        for (key, value) in self.0 {
            let _ = match value {
                Value::String(text) if key == "message" => {
                    let text = text.replace(char::is_control, " ");
                    write!(line, " {text}")
                }
                Value::String(text) if text.is_empty() => Ok(()),
                Value::String(text) if text.bytes().all(is_plain) => write!(line, " {key}={text}"),
                Value::String(text) => write!(line, " {key}={text:?}"),
                other => write!(line, " {key}={other}"),
            };
        }
        line
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        let text: String = value.chars().take(MAX_VALUE_CHARS).collect();
        self.0.push((field.name(), text.into()));
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.0.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.0.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.0.push((field.name(), value.into()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_is_cut_to_a_burst_and_the_next_line_counts_the_rest() {
        let (mut allowance, start) = (Allowance::default(), Instant::now());
        let written = (0..1000).filter_map(|_| allowance.spend(start)).count();
        assert_eq!(written, BURST as usize);
        assert_eq!(allowance.spend(start + INTERVAL), Some(980));
        assert_eq!(allowance.spend(start + INTERVAL), None);
    }

    #[test]
    fn a_name_cannot_forge_a_line_or_a_field() {
        let name = "/a\n\u{1b}[2J b=\"c";
        let fields = || Fields(vec![("message", "x\ny".into()), ("name", name.into())]);
        assert_eq!(
            fields().into_text("T", Level::WARN),
            r#"T WARN  x y name="/a\n\u{1b}[2J b=\"c""#
        );
        let json = fields().into_json("T".into(), Level::WARN, "m");
        assert_eq!(serde_json::from_str::<Value>(&json).unwrap()["name"], name);
        assert!(!json.contains('\n'));
    }
}
