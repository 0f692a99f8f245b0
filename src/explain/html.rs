//! An explanation as one page that needs no other file and runs no script.

use super::cycle::Bond;
use super::fix::Fix;
use super::narrator::EXCERPT_LINES;
use super::patch::PatchLine;
use super::report::{Arrow, Explanation, Scene, Sighting};

const STYLE: &str = concat!(include_str!("../page.css"), include_str!("page.css"));

/// The timeline's measures, in pixels: the space to the left of each lane, a box, a row, and the
/// heading above the first row.
const GUTTER: usize = 130;
const BOX_WIDTH: usize = 370;
const BOX_HEIGHT: usize = 44;
const ROW: usize = 64;
const TOP: usize = 34;

/// How many characters fit in a box.
const BOX_COLUMNS: usize = 44;

impl Explanation {
    pub fn html(&self) -> String {
        let (program, reason) = (escape(&self.program), escape(&self.reason));
        let mut page = format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n\
             <title>{program}: seed {seed}</title>\n<style>\n{STYLE}</style>\n\
             <div class=\"faint\">{program}</div>\n\
             <h1><span class=\"bad\">seed {seed} fails</span>: {reason}</h1>\n<p>{}</p>\n",
            escape(&self.verdict()),
            seed = self.seed,
        );
        for (number, (title, scene)) in self.scenes().enumerate() {
            page += &format!("<h2>{}</h2>\n", escape(&title));
            let reordering = self.reorderings.get(number);
            if let Some(further) = reordering.filter(|it| it.fixes_before != 0) {
                let reason = escape(&further.reason);
                page +=
                    &format!("<p>With a fence for the above, another run fails: {reason}</p>\n");
            }
            page += &timeline(scene, number);
            if let Some(reordering) = reordering {
                let edge = reordering.edge();
                page += &terms([("RVWMO", Some(reordering.why())), ("C11", edge)]);
            }
            page += &sources(scene, number);
        }
        page.extend(self.fixes.iter().map(fix));
        if !self.fixes.is_empty() {
            let class = if self.holds() { "good" } else { "bad" };
            page += &format!(
                "<p class=\"{class}\"><b>{}</b></p>\n",
                escape(&self.outcome())
            );
        }
        page + "</html>\n"
    }
}

fn escape(text: &str) -> String {
    let mut escaped = String::new();
    for c in text.chars() {
        match c {
            '<' | '>' | '&' | '"' | '\'' => escaped += &format!("&#{};", u32::from(c)),
            _ if c.is_control() => escaped.push(' '),
            _ => escaped.push(c),
        }
    }
    escaped
}

fn terms<const N: usize>(terms: [(&str, Option<String>); N]) -> String {
    let term = |(name, text): (&str, Option<String>)| {
        Some(format!("<dt>{name}</dt><dd>{}</dd>\n", escape(&text?)))
    };
    format!(
        "<dl>\n{}</dl>\n",
        String::from_iter(terms.into_iter().filter_map(term))
    )
}

fn fix(fix: &Fix) -> String {
    let line = |line: &PatchLine| match line.number {
        Some(number) if line.is_removed => source_line("marked", &format!("-{number}"), &line.text),
        Some(number) => source_line("", &number.to_string(), &line.text),
        None => source_line("added", "+", &line.text),
    };
    let mut section = format!(
        "<h2><span class=\"good\">fix</span>: {}</h2>\n",
        escape(&fix.summary())
    );
    let patch: String = fix.patch(EXCERPT_LINES as usize).iter().map(line).collect();
    if !patch.is_empty() {
        section += &format!("<pre>{patch}</pre>\n");
    }
    let options: Vec<_> = fix
        .specs()
        .iter()
        .map(|it| format!("--fence {it}"))
        .collect();
    section
        + &terms([
            ("fault", fix.blame()),
            ("RISC-V", Some(fix.title())),
            ("or", fix.annotation()),
            ("in the source", Some(fix.advice())),
            ("try it", Some(options.join(" "))),
        ])
}

fn source_line(class: &str, number: &str, text: &str) -> String {
    let number = format!("<span class=\"number\">{number}</span>");
    format!("<span class=\"{class}\">{number}{}</span>", escape(text))
}

/// The excerpts. Those of accesses that were not reordered are folded away.
fn sources(scene: &Scene, number: usize) -> String {
    let figure = |access: &&Sighting| {
        let line = |(line, text): &(u32, String)| {
            let class = if access.line == Some(*line) {
                "marked"
            } else {
                ""
            };
            source_line(class, &line.to_string(), text)
        };
        let lines: String = match access.excerpt.is_empty() {
            true => source_line("marked", "", &access.instruction),
            false => access.excerpt.iter().map(line).collect(),
        };
        let callers = access.callers.iter().map(|it| format!(", from {it}"));
        let detail = format!(
            "{}; {:#x}: {}",
            String::from_iter(callers),
            access.pc,
            access.instruction
        );
        format!(
            "<figure id=\"s{number}-{}\"><figcaption>{}: <b>{}</b> at {}<span class=\"faint\">{}</span>\
             </figcaption><pre>{lines}</pre></figure>\n",
            access.order,
            access.agent(),
            escape(&access.deed()),
            escape(&access.place()),
            escape(&detail),
        )
    };
    let accesses = scene.lanes().into_iter().flatten();
    let (main, others): (Vec<_>, Vec<_>) = accesses.partition(|it| scene.is_reordered(it));
    let [main, others] = [main, others].map(|it| String::from_iter(it.iter().map(figure)));
    match main.is_empty() || others.is_empty() {
        true => main + &others,
        false => {
            format!("{main}<details><summary>The other accesses</summary>\n{others}</details>\n")
        }
    }
}

/// A lane for each hart, with the accesses from top to bottom in global memory order.
fn timeline(scene: &Scene, number: usize) -> String {
    let lanes = scene.lanes();
    let corner = |order| {
        let lane = lanes
            .iter()
            .position(|it| it.iter().any(|it| it.order == order));
        let row = scene.accesses.iter().position(|it| it.order == order);
        let (lane, row) = (lane.unwrap_or(0), row.unwrap_or(0));
        (GUTTER + lane * (GUTTER + BOX_WIDTH), TOP + row * ROW)
    };
    let width = lanes.len() * (GUTTER + BOX_WIDTH) + 2;
    let height = TOP + scene.accesses.len() * ROW;
    let mut svg = String::new();
    for lane in &lanes {
        let (x, hart) = (corner(lane[0].order).0 + BOX_WIDTH / 2, lane[0].agent());
        svg += &format!(
            "<text class=\"hart\" x=\"{x}\" y=\"16\">{hart}</text>\
             <line x1=\"{x}\" y1=\"24\" x2=\"{x}\" y2=\"{height}\"/>\n"
        );
    }
    for arrow in &scene.arrows {
        svg += &draw_arrow(arrow, corner(arrow.from), corner(arrow.to));
    }
    for (step, access) in lanes.iter().flat_map(|lane| (1..).zip(lane)) {
        let ((x, y), deed, place) = (corner(access.order), access.deed(), access.place());
        let class = if scene.is_reordered(access) {
            "reordered"
        } else {
            ""
        };
        svg += &format!(
            "<a href=\"#s{number}-{}\" class=\"{class}\" transform=\"translate({x} {y})\"><title>{}</title>\
             <rect width=\"{BOX_WIDTH}\" height=\"{BOX_HEIGHT}\" rx=\"6\"/>\
             <text class=\"faint\" x=\"9\" y=\"18\">{step}</text><text x=\"28\" y=\"18\">{}</text>\
             <text class=\"faint\" x=\"28\" y=\"35\">{}</text></a>\n",
            access.order,
            escape(&format!("{deed} at {place}")),
            escape(&fit(&deed)),
            escape(&fit(&place)),
        );
    }
    format!(
        "<div class=\"timeline\"><svg viewBox=\"0 0 {width} {height}\" width=\"100%\" \
         style=\"max-width: {width}px; min-width: {}px\">\n{svg}</svg></div>\n\
         <p class=\"legend\">From top to bottom is the order in which memory saw the accesses. \
         The numbers give each hart's program order.</p>\n",
        width * 2 / 3
    )
}

/// Keeps both ends of a text that is too long for a box.
fn fit(text: &str) -> String {
    let chars: Vec<char> = text.chars().collect();
    if chars.len() <= BOX_COLUMNS {
        return text.into();
    }
    let (start, end) = (BOX_COLUMNS / 3, chars.len() - BOX_COLUMNS * 2 / 3);
    chars[..start]
        .iter()
        .chain(&['…'])
        .chain(&chars[end..])
        .collect()
}

/// Joins two boxes, given by their top left corners.
fn draw_arrow(arrow: &Arrow, from: (usize, usize), to: (usize, usize)) -> String {
    let [(x1, y1), (x2, y2)] = [from, to].map(|(x, y)| (x as i64, (y + BOX_HEIGHT / 2) as i64));
    let head = |x: i64, y: i64, direction: i64| {
        let back = x - 10 * direction;
        format!(
            "<polygon points=\"{x},{y} {back},{} {back},{}\"/>",
            y - 5,
            y + 5
        )
    };
    let middle = (y1 + y2) / 2;
    let Some(bond) = arrow.bond else {
        let bend = x1 - 55;
        return format!(
            "<g class=\"overtaking\"><path d=\"M{x1} {y1} C{bend} {y1} {bend} {y2} {} {y2}\"/>{}\
             <text x=\"{}\" y=\"{middle}\">overtaken</text></g>\n",
            x2 - 8,
            head(x2, y2, 1),
            x1 - 50,
        );
    };
    let (x1, x2, direction) = match x1 < x2 {
        true => (x1 + BOX_WIDTH as i64, x2, 1),
        false => (x1, x2 + BOX_WIDTH as i64, -1),
    };
    let words = match bond {
        Bond::Rf => "read by",
        Bond::Fr => "misses",
        Bond::Co => "replaced by",
        Bond::Device | Bond::Kernel => bond.name(),
    };
    let bend = (x1 + x2) / 2;
    format!(
        "<g class=\"bond\"><path d=\"M{x1} {y1} C{bend} {y1} {bend} {y2} {} {y2}\"/>{}\
         <text x=\"{}\" y=\"{}\" text-anchor=\"{}\">{words}</text></g>\n",
        x2 - 8 * direction,
        head(x2, y2, direction),
        x1 + 6 * direction,
        y1 - 7,
        if direction == 1 { "start" } else { "end" },
    )
}
