//! One self-contained HTML page for a sweep: its table, charts and maps. It has no script.

mod chart;
mod layout;
mod map;

use output::{Row, columns, display, is_numeric};

use crate::topology::Network;

const MOST_MAPS: usize = 6;
const COLOURS: usize = 10;

/// One combination of settings, and what came of it.
pub(crate) struct Run {
    pub(crate) settings: Row,
    /// What follows from the settings and the inputs.
    pub(crate) facts: Row,
    pub(crate) figures: Row,
    // The rest are those of its first seed.
    pub(crate) capacities: Vec<u64>,
    pub(crate) clusters: Vec<u16>,
    pub(crate) link_bytes: Vec<f64>,
}

impl Run {
    /// Its values of the named settings, in words.
    fn label(&self, settings: &[String]) -> String {
        let part = |name: &String| {
            let value = self.settings.get(name)?;
            let speaks_for_itself = matches!(
                name.as_str(),
                "strategy" | "policy" | "assign" | "clustering"
            );
            let prefix = if speaks_for_itself {
                String::new()
            } else {
                name.replace('_', " ") + " "
            };
            Some(prefix + &display(value))
        };
        settings
            .iter()
            .filter_map(part)
            .collect::<Vec<_>>()
            .join(", ")
    }

    fn figure(&self, name: &str) -> f64 {
        self.figures
            .get(name)
            .and_then(serde_json::Value::as_f64)
            .unwrap_or(0.0)
    }
}

/// `runs` is not empty, and `swept` names the settings that tell them apart.
pub(crate) fn page(network: &Network, runs: &[Run], swept: &[String], summary: &[Row]) -> String {
    let name = escape(
        &runs[0]
            .facts
            .get("topology")
            .map(display)
            .unwrap_or_default(),
    );
    let style = include_str!("style.css");
    let (routers, links) = (network.routers(), network.topology.links.len());
    let (clients, origins) = (network.clients.len(), network.origins.len());
    let notices = join(&network.topology.notices, |text| {
        format!("<p>Note: {}.</p>", escape(text))
    });
    let (table, charts) = (table(summary), chart::all(runs, swept));
    let (maps, shared) = (maps(network, runs, swept), shared(runs, swept));
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Simulation of {name}</title>
<style>{style}</style>
<h1>Simulation of {name}</h1>
<p>Routers: {routers}. Links: {links}. Routers with clients: {clients}. Origins: {origins}.</p>{notices}
<h2>Results</h2>
<div class="scroll">{table}</div>
<h2>Charts</h2>
{charts}
<h2>Maps</h2>
<p>Colour shows a router's cluster, and area its cache; a hollow one has none. A square marks an origin.
A link's width shows its load, on one scale for all maps. Point at a router for its name.</p>
<div class="grid">{maps}</div>
<h2>Common to all runs</h2>
<dl>{shared}</dl>
</html>
"#
    )
}

fn table(rows: &[Row]) -> String {
    let class = |name| {
        (
            name,
            if is_numeric(rows, name) {
                r#" class="number""#
            } else {
                ""
            },
        )
    };
    let columns: Vec<_> = columns(rows).into_iter().map(class).collect();
    let head = join(&columns, |(name, class)| {
        format!("<th{class}>{}</th>", escape(&name.replace('_', " ")))
    });
    let body = join(rows, |row| {
        let text = |name| escape(&row.get(name).map(display).unwrap_or_default());
        let cells = join(&columns, |(name, class)| {
            format!("<td{class}>{}</td>", text(name))
        });
        format!("<tr>{cells}</tr>\n")
    });
    format!("<table><thead><tr>{head}</tr></thead><tbody>\n{body}</tbody></table>")
}

/// A map for each strategy and arrangement of caches, up to a limit.
fn maps(network: &Network, runs: &[Run], swept: &[String]) -> String {
    let mut shown = Vec::<&Run>::new();
    for run in runs {
        let alike = |other: &&Run| {
            let present = |run: &Run| {
                run.capacities
                    .iter()
                    .map(|&size| size > 0)
                    .collect::<Vec<_>>()
            };
            other.settings.get("strategy") == run.settings.get("strategy")
                && other.clusters == run.clusters
                && present(other) == present(run)
        };
        if shown.len() < MOST_MAPS && !shown.iter().any(alike) {
            shown.push(run);
        }
    }
    let places = layout::places(network);
    let busiest = shown
        .iter()
        .flat_map(|run| &run.link_bytes)
        .fold(1.0, |most, &bytes| bytes.max(most));
    join(shown, |run| {
        figure(
            &escape(&run.label(swept)),
            &map::draw(network, &places, run, busiest),
        )
    })
}

fn shared(runs: &[Run], swept: &[String]) -> String {
    let rows: Vec<_> = runs
        .iter()
        .map(|run| Row([&run.settings.0[..], &run.facts.0].concat()))
        .collect();
    join(columns(&rows), |name| {
        let mut values = rows.iter().filter_map(|row| row.get(name));
        let first = values
            .next()
            .filter(|&first| values.all(|value| value == first));
        let term = |value| {
            format!(
                "<dt>{}</dt><dd>{}</dd>",
                name.replace('_', " "),
                escape(&display(value))
            )
        };
        first
            .filter(|_| !swept.iter().any(|other| other == name))
            .map(term)
            .unwrap_or_default()
    })
}

/// Both arguments are markup.
fn figure(caption: &str, picture: &str) -> String {
    format!("<figure><figcaption>{caption}</figcaption>{picture}</figure>\n")
}

fn join<T>(items: impl IntoIterator<Item = T>, markup: impl FnMut(T) -> String) -> String {
    items.into_iter().map(markup).collect()
}

/// A CSS colour. The first few are distinct to colour-blind readers too.
fn colour(index: usize) -> String {
    if index < COLOURS {
        format!("var(--c{index})")
    } else {
        format!("hsl({} 55% 50%)", index * 137 % 360)
    }
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}
