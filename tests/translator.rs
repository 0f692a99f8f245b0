//! A seed gives the same run whether code is interpreted or translated.

mod common;

use common::{emu, gallery, make};

const WAYS: [&[&str]; 3] = [&["--no-jit"], &[], &["--eager-jit"]];

/// The exit code, output and counts of a command in each way, which must be the same.
fn assert_alike(command: &[&str]) {
    let results = WAYS.map(|way| {
        let ran = emu(&[&command[..1], way, &command[1..]].concat());
        let mut report = ran.json();
        remove_times(&mut report);
        let counts = ran
            .stderr
            .lines()
            .map(|line| match line.split_once(" instructions in ") {
                Some((count, _speed)) => format!("{count} instructions"),
                None => line.to_owned(),
            });
        (ran.code, report, counts.collect::<Vec<_>>().join("\n"))
    });
    assert!(results[0].2.contains(" instructions"), "{:?}", results[0]);
    assert_eq!(results[1], results[0], "{command:?}");
    assert_eq!(results[2], results[0], "{command:?}");
}

fn remove_times(report: &mut serde_json::Value) {
    match report {
        serde_json::Value::Object(fields) => {
            fields.retain(|name, _| !name.contains("second"));
            fields.values_mut().for_each(remove_times);
        }
        serde_json::Value::Array(items) => items.iter_mut().for_each(remove_times),
        _ => {}
    }
}

#[test]
fn the_gallerys_campaigns_are_the_same() {
    for name in gallery() {
        for suffix in ["", "-fixed"] {
            let program = make(&format!("gallery/gcc/{name}{suffix}"));
            let options = [
                "--json",
                "--stats",
                "--jobs",
                "1",
                "--runs",
                "20",
                "--keep-going",
            ];
            assert_alike(&[&["stress", &program][..], &options].concat());
        }
    }
}

#[test]
fn long_runs_on_four_harts_are_the_same() {
    for kernel in ["matmul", "lock"] {
        let program = make(&format!("bench/{kernel}-4.elf"));
        assert_alike(&[
            "run", &program, "--harts", "4", "--seed", "2", "--json", "--stats",
        ]);
    }
}
