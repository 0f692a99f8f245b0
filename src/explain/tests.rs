//! Changes to Rust and Go, which need no compiler for RISC-V.

use super::change::Orders;
use super::order::Order;
use super::patch::{Edit, Patch};
use super::spot::{Path, Spot};
use crate::source::{Language, Location, Operation, Outline};
use std::sync::Arc;

/// `@` marks the access.
fn open(language: Language, text: &str) -> (Arc<Outline>, Location) {
    let before = text.split('@').next().unwrap();
    let (line, column) = (
        before.split('\n').count(),
        before.rsplit('\n').next().unwrap().len(),
    );
    let file = Outline::new("a".as_ref(), text.replace('@', ""), language);
    (
        Arc::new(file),
        Location::at("a", line as u32, column as u32 + 1),
    )
}

fn added(edits: &[Edit]) -> Vec<String> {
    let lines = Patch::new([edits]).lines(0).into_iter();
    let added = lines.filter(|it| it.number.is_none());
    added.map(|it| it.text.trim().to_owned()).collect()
}

#[test]
fn an_order_is_strengthened_in_the_style_of_its_file() {
    use {Language::*, Operation::*, Order::*};
    for (language, head, call, operation, order, expected) in [
        (
            Rust,
            "",
            "q.@load(Ordering::Relaxed)",
            Load,
            Acquire,
            "q.load(Ordering::Acquire)",
        ),
        (
            Rust,
            "use x::Ordering::*;",
            "q.@store(1, Relaxed)",
            Store,
            Release,
            "q.store(1, Release)",
        ),
        (
            Rust,
            "use x::Relaxed;",
            "q.@load(Relaxed)",
            Load,
            Acquire,
            "q.load(core::sync::atomic::Ordering::Acquire)",
        ),
        (
            Rust,
            "",
            "q.@compare_exchange(0, 1, O::Release, O::Relaxed)",
            Update,
            Acquire,
            "q.compare_exchange(0, 1, O::AcqRel, O::Acquire)",
        ),
        (
            Rust,
            "",
            "q.@compare_exchange(0, 1, O::Relaxed, O::Relaxed)",
            Update,
            Release,
            "q.compare_exchange(0, 1, O::Release, O::Relaxed)",
        ),
        (
            Cpp,
            "",
            "q.@fetch_sub(1, std::memory_order::release)",
            Update,
            Acquire,
            "q.fetch_sub(1, std::memory_order::acq_rel)",
        ),
        (
            C,
            "#define RLX __ATOMIC_RELAXED",
            "@__atomic_load_n(p, RLX)",
            Load,
            Acquire,
            "__atomic_load_n(p, __ATOMIC_ACQUIRE)",
        ),
    ] {
        let function = if language == Rust { "fn" } else { "void" };
        let (file, at) = open(
            language,
            &format!("{head}\n{function} f() {{\n{call};\n}}\n"),
        );
        let change = Orders::at(&file, &at, operation).unwrap().strengthen(order);
        assert_eq!(added(&change.unwrap().edits), [format!("{expected};")]);
    }
}

#[test]
fn a_fence_in_rust_leaves_a_blocks_value_alone() {
    for (body, after, expected) in [
        ("let a = q.@load(R);\na", true, "fence();"),
        ("while !q.@load(R) {}", true, "fence();"),
        (
            "q.@load(R) == 1",
            true,
            "({ let fenced = q.load(R); fence(); fenced }) == 1",
        ),
        (
            "if q.@load(R) { 1 } else { 2 }",
            true,
            "if ({ let fenced = q.load(R); fence(); fenced }) { 1 } else { 2 }",
        ),
        ("q.@load(R) == 1", false, "fence();"),
    ] {
        let (file, at) = open(Language::Rust, &format!("fn f() {{\n{body}\n}}\n"));
        let (other, visited) = (None, Vec::new());
        let spot = Spot::find(
            &file,
            (&at, Operation::Load),
            after,
            &Path { other, visited },
        );
        assert_eq!(
            added(&spot.unwrap().edits(&file, after, "fence();")),
            [expected]
        );
    }
}

#[test]
fn a_go_variable_becomes_atomic_in_all_its_uses_or_in_none() {
    let rewritten = |declaration: &str, body: &str| {
        let text = format!("package p\n{declaration}\nfunc f() {{\n{body}\n}}\n");
        let variable = super::go::rewrite(&[open(Language::Go, &text).0], "done");
        added(&variable.unwrap().edits).join("|")
    };
    assert_eq!(
        rewritten("var done bool = false", "if !done {\ndone = true\n}"),
        "|import \"sync/atomic\"|var done atomic.Bool|if !done.Load() {|done.Store(true)"
    );
    assert_eq!(
        rewritten(
            "import \"sync/atomic\"\ntype T struct{ done int }",
            "done := 1\nt.done = t.done + done"
        ),
        "type T struct{ done atomic.Int64 }|t.done.Store(int64(int(t.done.Load()) + done))"
    );
    for body in ["g(&done)", "done, a = 1, 2", "done := 2", "done--"] {
        assert_eq!(rewritten("var done int32", body), "", "{body}");
    }
}
