//! An explanation for Graphviz, in the style of herd's diagrams.

use super::cycle::Bond;
use super::report::{Explanation, Scene};
use crate::trace::quoted;

impl Explanation {
    pub fn dot(&self) -> String {
        let title = quoted(&format!("seed {} fails: {}", self.seed, self.reason));
        let mut lines = vec![
            "digraph explanation {".to_owned(),
            format!(
                "  graph [label={title}, labelloc=t, newrank=true, nodesep=0.9, fontname=sans];"
            ),
            "  node [shape=box, style=rounded, fontname=monospace, fontsize=11];".to_owned(),
            "  edge [fontname=monospace, fontsize=10];".to_owned(),
        ];
        for (number, (title, scene)) in self.scenes().enumerate() {
            lines.push(format!("  subgraph cluster_{number} {{"));
            lines.push(format!("    label={}; color=white;", quoted(&title)));
            lines.extend(draw(scene, number).iter().map(|line| format!("    {line}")));
            lines.push("  }".to_owned());
        }
        lines.push("}\n".to_owned());
        lines.join("\n")
    }
}

/// A column for each thread, in program order.
fn draw(scene: &Scene, number: usize) -> Vec<String> {
    let (mut lines, name) = (Vec::new(), |order| format!("s{number}_{order}"));
    for lane in scene.lanes() {
        lines.push(format!("subgraph cluster_{} {{", name(lane[0].order)));
        lines.push(format!("  label=\"{}\"; color=gray;", lane[0].agent()));
        for access in &lane {
            let source = access
                .source()
                .map_or(&*access.instruction, |it| it.1.trim());
            let label = quoted(&format!("{}\n{}\n{source}", access.deed(), access.place()));
            let color = if scene.is_reordered(access) {
                "crimson"
            } else {
                "black"
            };
            lines.push(format!(
                "  {} [label={label}, color={color}];",
                name(access.order)
            ));
        }
        for pair in lane.windows(2) {
            let (from, to) = (name(pair[0].order), name(pair[1].order));
            lines.push(format!("  {from} -> {to} [label=\" po\"];"));
        }
        lines.push("}".to_owned());
    }
    for arrow in &scene.arrows {
        let (from, to, label, color) = match arrow.bond {
            None => (arrow.to, arrow.from, "overtook", "crimson, penwidth=2"),
            Some(bond @ Bond::Rf) => (arrow.from, arrow.to, bond.name(), "forestgreen"),
            Some(bond @ Bond::Fr) => (arrow.from, arrow.to, bond.name(), "darkorange"),
            Some(bond) => (arrow.from, arrow.to, bond.name(), "blue"),
        };
        let style = format!("constraint=false, xlabel=\"{label}\", color={color}");
        lines.push(format!("{} -> {} [{style}];", name(from), name(to)));
    }
    lines
}
