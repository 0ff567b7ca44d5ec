//! The status page. It has no script: the figures sit in a frame that refreshes itself, so that
//! what is being typed in the box above them stays put.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::{Location, Overview, Row, percent};

const STYLE: &str = include_str!("style.css");
const MAX_PREFIXES: usize = 100;

/// The page of `member`, with the answer to a search for `name` if there was one.
pub(crate) fn whole(
    member: &str,
    overview: &Overview,
    name: &str,
    found: Option<Result<Location>>,
) -> String {
    let head = html! { title { (member) " · hashroute" } };
    let body = html! {
        header {
            h1 { "hashroute " small { "as " (member) " sees it" } }
            form action="/" role="search" {
                label for="name" { "Where does it live?" }
                input #name name="name" value=(name) required spellcheck="false"
                    placeholder="/video/1 or http://a.test/logo.png";
                button { "Find" }
            }
            @match found {
                Some(Ok(location)) => p #answer { (answer(name, &location)) },
                Some(Err(error)) => p #answer .warning { (format!("{error:#}")) },
                None => {}
            }
        }
        iframe title="Live figures" srcdoc=(live(overview)) {}
    };
    document(&head, &body)
}

/// The part that refreshes.
pub(crate) fn live(overview: &Overview) -> String {
    let head = html! {
        title { "hashroute" }
        meta http-equiv="refresh" content="2; url=/live";
    };
    let predicted = overview.predicted_hit_ratio.map_or_else(
        || "no plan to compare with".to_owned(),
        |ratio| format!("the plan predicts {}", percent(Some(ratio))),
    );
    let is_up = |row: &&Row| row.state == crate::State::Up;
    let (up, all) = (
        overview.members.iter().filter(is_up).count(),
        overview.members.len(),
    );
    let reached = format!("{} gave their figures", all - overview.failed.len());
    let body = html! {
        main {
            section .tiles {
                (tile("Members up", &format!("{up} of {all}"), &reached))
                (tile("Hit ratio", &percent(overview.hit_ratio), &predicted))
                (tile("In the kernel", &percent(overview.kernel_share), "of the routers’ packets"))
            }
            @for warning in &overview.warnings { p .warning { (warning) } }
            (members(overview))
            @for failure in &overview.failed {
                p .note { "No figures from " (failure.name) ": " (failure.error) }
            }
            (prefixes(overview))
            (hot_names(&overview.hot_names))
        }
    };
    document(&head, &body)
}

fn document(head: &Markup, body: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                link rel="icon" href="data:,";
                (head)
                style { (PreEscaped(STYLE)) }
            }
            body { (body) }
        }
    };
    page.into_string()
}

fn answer(name: &str, location: &Location) -> Markup {
    html! {
        code { bdi { (name) } } " hashes to " code { (location.hash) } "."
        @for home in &location.homes {
            @if home.cluster.is_empty() { " It " } @else { " In " bdi { (home.cluster) } " it " }
            @match &home.node {
                Some(node) if home.pinned => { "is pinned to " strong { (node) } "." }
                Some(node) => { "lives on " strong { (node) } "." }
                None => "has no home, since no node is serving.",
            }
        }
    }
}

fn tile(title: &str, figure: &str, note: &str) -> Markup {
    html! { div { h2 { (title) } p .figure { (figure) } p .note { (note) } } }
}

fn bar(part: f64) -> Markup {
    html! { span .bar { span style=(format!("width: {:.1}%", 100.0 * part)) {} } }
}

fn members(overview: &Overview) -> Markup {
    let has_secret = overview.has_secret();
    html! {
        section #members {
            h2 { "Members" }
            table {
                tr {
                    th { "Name" } th { "Role" } th { "Address" } th { "Health" }
                    th colspan="2" { "Share of load" }
                    th .number { "Requests/s" } th .number { "Hit ratio" }
                    th { "Detail" } th { "Revision" }
                    @if has_secret { th { "Secret" } }
                }
                @for row in &overview.members {
                    tr {
                        th scope="row" { (row.contact.name) }
                        td { (row.contact.role.label()) }
                        td { code { (row.contact.listen) } }
                        td { span class={ "state " (row.state.label()) } { (row.state.label()) } }
                        td .number { (percent(row.share)) }
                        td { (bar(row.share.unwrap_or(0.0))) }
                        td .number { (row.rate_text()) }
                        td .number { (percent(row.hit_ratio)) }
                        td { (row.detail()) }
                        td { code { (row.revision()) } }
                        @if has_secret { td { code { (row.secret()) } } }
                    }
                }
            }
        }
    }
}

fn prefixes(overview: &Overview) -> Markup {
    let prefixes = overview.prefixes();
    html! {
        @if !prefixes.is_empty() {
            section #prefixes {
                h2 { "Registered prefixes" }
                table {
                    tr { th { "Prefix" } th { "Producers at" } }
                    @for (prefix, nodes) in prefixes.iter().take(MAX_PREFIXES) {
                        tr { td .name { code { bdi { (prefix) } } } td { (nodes.join(", ")) } }
                    }
                }
                @if prefixes.len() > MAX_PREFIXES {
                    p .note { code { "hashroute status" } " lists all " (prefixes.len()) "." }
                }
            }
        }
    }
}

fn hot_names(names: &[(String, u64)]) -> Markup {
    html! {
        section #hot {
            h2 { "Hot names" }
            @if let Some(&(_, most)) = names.first() {
                table {
                    tr { th { "Name" } th colspan="2" { "Requests" } }
                    @for (name, requests) in names {
                        tr {
                            td .name { code { bdi { (name) } } }
                            td .number { (requests) }
                            td { (bar(*requests as f64 / most.max(1) as f64)) }
                        }
                    }
                }
            } @else {
                p .note { "No requests yet." }
            }
        }
    }
}
