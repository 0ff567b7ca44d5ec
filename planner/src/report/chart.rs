//! Line charts against a swept number, or else a bar for each run.

use output::display;
use serde_json::Value;

use super::{Run, colour, escape, figure, join};

const WIDTH: f64 = 520.0;
const MOST_SERIES: usize = 30;

struct Chart {
    title: &'static str,
    hint: &'static str,
    figure: &'static str,
    scale: f64,
}

const fn chart(title: &'static str, hint: &'static str, figure: &'static str, scale: f64) -> Chart {
    Chart {
        title,
        hint,
        figure,
        scale,
    }
}

const CHARTS: [Chart; 6] = [
    chart("Hit ratio", "%, higher is better", "hit_ratio", 100.0),
    chart(
        "Mean latency",
        "ms, lower is better",
        "mean_latency_ms",
        1.0,
    ),
    chart(
        "Origin traffic",
        "bytes a request",
        "origin_bytes_per_request",
        1.0,
    ),
    chart(
        "Traffic on the map's links",
        "bytes a request",
        "backbone_bytes_per_request",
        1.0,
    ),
    chart(
        "Imbalance of link load",
        "coefficient of variation",
        "link_load_cv",
        1.0,
    ),
    chart(
        "Cost",
        "transport and storage, for each request",
        "total_cost",
        1.0,
    ),
];

impl Chart {
    /// The run's figure, and its margin of error.
    fn read(&self, run: &Run) -> (f64, f64) {
        let margin = run.figure(&format!("{}_ci95", self.figure));
        (run.figure(self.figure) * self.scale, margin * self.scale)
    }

    fn top<'a>(&self, runs: impl IntoIterator<Item = &'a Run>) -> f64 {
        let tops = runs
            .into_iter()
            .map(|run| self.read(run))
            .map(|(value, margin)| value + margin);
        Some(tops.fold(0.0, f64::max))
            .filter(|&top| top > 0.0)
            .unwrap_or(1.0)
    }

    fn frame(&self, height: f64, body: &str) -> String {
        let Self { title, hint, .. } = self;
        let svg = format!(
            r#"<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{title}">{body}</svg>"#
        );
        figure(&format!("{title} <small>{hint}</small>"), &svg)
    }
}

/// The runs that differ only in the setting on the horizontal axis.
type Series<'a> = (String, Vec<&'a Run>);

pub(super) fn all(runs: &[Run], swept: &[String]) -> String {
    let values = |name: &str| {
        let values = runs
            .iter()
            .filter_map(|run| run.settings.get(name)?.as_f64());
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        values.dedup();
        values
    };
    let numeric = swept
        .iter()
        .filter(|name| *name != "seed")
        .map(|name| (name, values(name)));
    let axis = numeric
        .filter(|(_, values)| values.len() > 2)
        .max_by_key(|(_, values)| values.len());
    let others = swept
        .iter()
        .filter(|name| axis.as_ref().is_none_or(|axis| axis.0 != *name));
    let others: Vec<_> = others.cloned().collect();
    let mut series = Vec::<Series>::new();
    let mut cut = false;
    for run in runs {
        let label = run.label(&others);
        match series.iter().position(|known| known.0 == label) {
            Some(known) => series[known].1.push(run),
            None if series.len() < MOST_SERIES => series.push((label, vec![run])),
            None => cut = true,
        }
    }
    let cut = if cut {
        format!("<p>Only the first {MOST_SERIES} are drawn; the table has all.</p>")
    } else {
        String::new()
    };
    let Some((name, values)) = axis else {
        return format!(
            r#"{cut}<div class="grid">{}</div>"#,
            join(&CHARTS, |chart| bars(chart, &series))
        );
    };
    let legend = join(series.iter().enumerate(), |(index, (label, _))| {
        format!(
            r#"<li><b style="color:{}">●</b>{}</li>"#,
            colour(index),
            escape(label)
        )
    });
    let charts = join(&CHARTS, |chart| lines(chart, &series, name, &values));
    format!(r#"{cut}<ul class="legend">{legend}</ul><div class="grid">{charts}</div>"#)
}

fn number(value: f64) -> String {
    display(&Value::from(value))
}

fn segment(class: &str, (x1, y1): (f64, f64), (x2, y2): (f64, f64)) -> String {
    format!(r#"<line class="{class}" x1="{x1:.1}" y1="{y1:.1}" x2="{x2:.1}" y2="{y2:.1}"/>"#)
}

fn text(anchor: &str, (x, y): (f64, f64), words: &str) -> String {
    format!(
        r#"<text text-anchor="{anchor}" x="{x:.1}" y="{y:.1}">{}</text>"#,
        escape(words)
    )
}

fn bars(chart: &Chart, series: &[Series]) -> String {
    const ROW: f64 = 22.0;
    const LETTER: f64 = 6.6;
    let longest = series
        .iter()
        .map(|(label, _)| label.chars().count())
        .max()
        .unwrap_or(0);
    let left = (longest as f64 * LETTER + 16.0).min(WIDTH * 0.7);
    let scale = (WIDTH - left - 64.0) / chart.top(series.iter().map(|(_, runs)| runs[0]));
    let body = join(series.iter().enumerate(), |(index, (label, runs))| {
        let (value, margin) = chart.read(runs[0]);
        let y = ROW * index as f64 + 6.0;
        let x = |value: f64| left + scale * value.max(0.0);
        let (width, fill) = (scale * value, colour(index));
        format!(r#"<rect x="{left:.1}" y="{y}" width="{width:.1}" height="16" fill="{fill}"/>"#)
            + &segment(
                "margin",
                (x(value - margin), y + 8.0),
                (x(value + margin), y + 8.0),
            )
            + &text("end", (left - 8.0, y + 12.0), label)
            + &text("start", (x(value + margin) + 6.0, y + 12.0), &number(value))
    });
    chart.frame(ROW * series.len() as f64 + 8.0, &body)
}

fn lines(chart: &Chart, series: &[Series], axis: &str, values: &[f64]) -> String {
    let (left, right, top, bottom) = (60.0, WIDTH - 28.0, 14.0, 230.0);
    let (least, most) = (values[0], values[values.len() - 1]);
    let logarithmic = least > 0.0 && most / least > 20.0;
    let spread = |value: f64| if logarithmic { value.ln() } else { value };
    let x = |value| {
        left + (right - left) * (spread(value) - spread(least)) / (spread(most) - spread(least))
    };
    let highest = chart.top(series.iter().flat_map(|(_, runs)| runs.iter().copied()));
    let step = round_step(highest / 5.0);
    let steps = (highest / step).ceil();
    let y = |value: f64| bottom - (bottom - top) * value.max(0.0) / (steps * step);

    let mut body = join(0..=steps as u32, |tick| {
        let value = f64::from(tick) * step;
        segment("rule", (left, y(value)), (right, y(value)))
            + &text("end", (left - 8.0, y(value) + 4.0), &number(value))
    });
    let mut labelled = f64::MIN;
    for &value in values {
        if x(value) - labelled > 44.0 {
            labelled = x(value);
            body += &text("middle", (labelled, bottom + 18.0), &number(value));
        }
    }
    let title = axis.replace('_', " ") + if logarithmic { " (logarithmic)" } else { "" };
    body += &text(
        "middle",
        (f64::midpoint(left, right), bottom + 36.0),
        &title,
    );
    body += &curves(chart, series, axis, &x, &y, [least, most]);
    chart.frame(bottom + 44.0, &body)
}

/// `x` and `y` place a setting and a figure, and the setting goes from `least` to `most`.
fn curves(
    chart: &Chart,
    series: &[Series],
    axis: &str,
    x: &dyn Fn(f64) -> f64,
    y: &dyn Fn(f64) -> f64,
    [least, most]: [f64; 2],
) -> String {
    let mut drawn = Vec::new();
    join(series.iter().enumerate(), |(index, (label, runs))| {
        let at = |run: &Run| run.settings.get(axis).and_then(Value::as_f64);
        let mut points: Vec<_> = runs
            .iter()
            .map(|run| (x(at(run).unwrap_or(least)), chart.read(run)))
            .collect();
        points.sort_by(|a, b| a.0.total_cmp(&b.0));
        // A strategy that does not read the setting is a level, dashed line.
        let level = at(runs[0]).is_none();
        if level {
            points.push((x(most), points[0].1));
        }
        let path = join(&points, |&(x, (value, _))| {
            format!("{x:.1},{:.1} ", y(value))
        });
        // Dashes also let an equal line underneath show through.
        let is_dashed = level || drawn.contains(&path);
        let (colour, dashes) = (colour(index), if is_dashed { "6 6" } else { "none" });
        drawn.push(path.clone());
        let marks = join(points.iter().filter(|_| !level), |&(x, (value, margin))| {
            let hint = format!("<title>{}: {}</title>", escape(label), number(value));
            format!(
                r#"<circle cx="{x:.1}" cy="{:.1}" r="3.5" fill="{colour}">{hint}</circle>"#,
                y(value)
            ) + &segment("margin", (x, y(value - margin)), (x, y(value + margin)))
        });
        format!(
            r#"<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2" stroke-dasharray="{dashes}"/>{marks}"#
        )
    })
}

/// The least of 1, 2 and 5 times a power of ten that is at least `rough`.
fn round_step(rough: f64) -> f64 {
    let power = 10_f64.powf(rough.log10().floor());
    let steps = [1.0, 2.0, 5.0].map(|factor| factor * power);
    steps
        .into_iter()
        .find(|&step| step >= rough)
        .unwrap_or(10.0 * power)
}
