use std::io::Write;
use std::process::{Command, Stdio};

use super::*;
use crate::check::script::Script;
use crate::event::Event;

const X: u64 = 0x100;
const Y: u64 = 0x200;

/// Message passing in which the reader sees the flag but not the data.
fn stale_message() -> Script {
    let mut script = Script::default();
    script.store(0, "sw t0,0(s0)", X, 2, 1);
    script.execute(0, "fence w,w");
    script.store(0, "sw t0,0(s1)", Y, 4, 1);
    script.load(1, "lw a0,0(s1)", Y, 5, 1);
    script.load(1, "lw a1,0(s0)", X, 1, 0);
    script
}

fn record(script: &Script) -> Execution {
    let mut recorder = Recorder::default();
    script.play(&mut recorder).unwrap();
    recorder.into_execution()
}

fn edges(script: &Script) -> Vec<(Relation, Node, Node)> {
    let edges = record(script).edges().into_iter();
    edges
        .map(|edge| (edge.relation, edge.from, edge.to))
        .collect()
}

#[test]
fn message_passing_is_a_cycle() {
    use Relation::*;
    assert_eq!(
        edges(&stale_message()),
        [(Po, 0, 2), (Po, 3, 4), (Rf, 2, 3), (Fr, 4, 0)]
    );
}

#[test]
fn relations_are_taken_byte_by_byte() {
    use Relation::*;
    let mut script = Script::default();
    script.store(0, "sb t0,0(s0)", X, 2, 1);
    script.store(1, "sb t0,0(s0)", X + 1, 4, 1);
    script.load(2, "lh a0,0(s0)", X, 5, 0x101);
    let amo = script.issue(3, "amoswap.w a0,t0,(s0)", X);
    script.perform(amo, 6, Some(0x101), Some(0));
    let rf = [(Rf, 0, 2), (Rf, 0, 3), (Rf, 1, 2), (Rf, 1, 3)];
    assert_eq!(
        edges(&script),
        [&rf[..], &[(Co, 0, 3), (Co, 1, 3), (Fr, 2, 3)]].concat()
    );
}

#[test]
fn a_load_may_read_a_store_that_is_never_performed() {
    let mut script = Script::default();
    script.issue(0, "sw t0,0(s0)", X);
    script.load(0, "lw a0,0(s0)", X, 1, 7);
    let id = script.issue(0, "sc.w a1,t0,(s1)", Y);
    script.events.push(Event::Cancel { id });
    assert_eq!(edges(&script), [(Relation::Po, 0, 1), (Relation::Rf, 0, 1)]);
}

#[test]
fn dependencies_are_recorded() {
    let mut script = Script::default();
    script.load(0, "lw a0,0(s0)", X, 1, 0);
    script.load(0, "lw a1,0(s0)", X, 1, 0);
    script.execute(0, "add a2,a0,a1");
    script.store(0, "sw a0,0(a2)", Y, 2, 0);
    let execution = record(&script);
    let store = execution.access(2).unwrap();
    assert_eq!(store.address_dependencies().collect::<Vec<_>>(), [0, 1]);
    assert_eq!(store.data_dependency(), Some(0));
}

#[test]
fn graphviz_shows_names_as_text() {
    let graph = dot(&record(&stale_message()), "a\"b\\", |address| {
        format!("<&lt;\"\\N{address:x}")
    });
    let mut command = Command::new("dot");
    let mut child = command
        .arg("-Tsvg")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    child
        .stdin
        .take()
        .unwrap()
        .write_all(graph.as_bytes())
        .unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success());
    let svg = String::from_utf8(output.stdout).unwrap();
    for text in [
        "W &lt;&amp;lt;&quot;\\N100=1<",
        ">a&quot;b\\<",
        ">fence w,w<",
        ">fr<",
    ] {
        assert!(svg.contains(text), "{text} is not in {svg}");
    }
}

#[test]
fn the_trace_says_which_store_each_load_read() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace");
    let mut writer = TraceWriter::create(&path).unwrap();
    stale_message().play(&mut writer).unwrap();
    writer.close().unwrap();
    let trace = std::fs::read_to_string(path).unwrap();
    let reader = "\
hart 1: 0x0000001c  lw a0,0(s1)
hart 1:   #8 load 0x200 size 4
hart 1:   #8 performed at time 5, read 0x1
hart 1:   #8 reads hart 0 #5 (size 4 at physical 0x200)
";
    assert!(trace.contains(reader), "{trace}");
    assert!(trace.ends_with("#11 reads initial contents (size 4 at physical 0x100)\n"));
}
