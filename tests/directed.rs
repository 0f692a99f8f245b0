//! Directed search: it finds bugs with one chance, says what it tried, and its seeds replay.

mod common;

use common::{emu, finish, linux_program, make, project, scratch};
use serde_json::Value;
use std::process::Command;

const DIRECTED_SEEDS: std::ops::Range<u64> = 8_000_000_000_000_000..9_000_000_000_000_000;

/// These take seconds, so only `make check-search` runs them.
const LONG: [&str; 2] = ["late_in_a_long_run", "held_out/pipeline_shutdown"];

fn cases() -> Vec<String> {
    let mut names = Vec::new();
    for folder in ["", "held_out/"] {
        let files = std::fs::read_dir(project(&format!("programs/directed/{folder}"))).unwrap();
        let files = files.map(|file| file.unwrap().file_name().into_string().unwrap());
        names.extend(files.filter_map(|it| Some(format!("{folder}{}", it.strip_suffix(".c")?))));
    }
    names.sort();
    assert!(names.len() >= 27);
    names
}

fn case(name: &str) -> String {
    make(&format!("directed/{name}"))
}

/// With the same guest wherever the test runs.
fn run(command: &str, program: &str, options: &[&str]) -> common::Ran {
    let fixed = [command, program, "--harts", "4", "--json"];
    let linux: &[&str] = match program.contains("/bare_") {
        true => &[],
        false => &["--env-file", "/dev/null"],
    };
    emu(&[&fixed, linux, options].concat())
}

fn stress(program: &str, options: &[&str]) -> Value {
    run("stress", program, options).json()
}

fn is_found_and_mended(name: &str, seeds: u64, clean_runs: &str) {
    let found = (0..seeds).map(|start| {
        let report = stress(&case(name), &["--seed", &(start * 100_000).to_string()]);
        assert_eq!(report["verdict"], "failed", "{name} from start {start}");
        report["runs"].as_u64().unwrap()
    });
    println!("{name}: {:?}", found.collect::<Vec<_>>());
    let report = stress(&case(&format!("{name}-fixed")), &["--runs", clean_runs]);
    assert_eq!(report["verdict"], "passed", "{name}: {report}");
}

#[test]
fn each_bug_shows_in_a_default_campaign() {
    for name in cases().iter().filter(|it| !LONG.contains(&it.as_str())) {
        is_found_and_mended(name, 2, "60");
    }
}

#[test]
#[ignore = "make check-search"]
fn each_bug_shows_from_ten_seeds() {
    for name in cases() {
        let is_long = LONG.contains(&name.as_str());
        is_found_and_mended(&name, 10, if is_long { "40" } else { "1000" });
    }
}

#[test]
#[ignore = "make check-search"]
fn a_thief_overtakes_the_owner_of_a_deque() {
    let work = scratch("deque");
    finish(Command::new(project("tests/guests/deque/build")).arg(&work)).exits(0);
    for start in 0..10 {
        let seed = (start * 100_000).to_string();
        let report = stress(&format!("{work}/weakened"), &["--seed", &seed]);
        println!("deque: {} runs", report["runs"]);
        assert_eq!(report["verdict"], "failed");
    }
    let report = stress(&format!("{work}/whole"), &["--runs", "5000"]);
    assert_eq!(report["verdict"], "passed");

    let own_test = |build: &str, seed: u64| {
        let (program, seed) = (format!("{work}/{build}-lifo"), seed.to_string());
        emu(&[
            "test", &program, "--seed", &seed, "--runs", "40", "stampede",
        ])
    };
    for start in 0..10 {
        own_test("weakened", start * 100_000).exits(1);
    }
    own_test("whole", 0).exits(0);
}

#[test]
fn every_failure_replays_alone_whatever_the_jobs() {
    let mut directed = Vec::new();
    for name in ["held_out/frame_unpinned", "held_out/bare_shootdown"] {
        let program = case(name);
        let [one, three] = ["1", "3"].map(|jobs| {
            let all = stress(&program, &["--jobs", jobs, "--runs", "300", "--keep-going"]);
            let first = stress(&program, &["--jobs", jobs]);
            (all["failures"].clone(), first)
        });
        assert_eq!(one, three);
        for failure in one.0.as_array().unwrap() {
            let seed = failure["seed"].as_u64().unwrap();
            let ran = run("run", &program, &["--seed", &seed.to_string()]);
            ran.exits(failure["exit_code"].as_i64().unwrap() as i32);
            directed.extend(DIRECTED_SEEDS.contains(&seed).then_some(seed));
        }
    }
    let has_parent = |seed: &u64| !(seed / 1000).is_multiple_of(1000);
    assert!(directed.iter().any(has_parent) && !directed.iter().all(has_parent));
}

#[test]
fn a_trial_in_a_later_stage_replays_and_passes_the_checker() {
    let source = std::fs::read_to_string(project("programs/directed/warm_fill_no_release.c"));
    let source = (source.unwrap())
        .replace("case.h", &project("programs/directed/case.h"))
        .replace("if (id) {", "compute(3000000); if (id) {");
    let program = linux_program("late_fill", &source);
    let report = stress(&program, &[]);
    let seed = report["failures"][0]["seed"].as_u64().unwrap();
    assert!(DIRECTED_SEEDS.contains(&seed) && !(seed / 1_000_000).is_multiple_of(100));
    run("run", &program, &["--seed", &seed.to_string(), "--check"]).exits(1);
}

const TWO_PAIRS: &str = "#include <pthread.h>
    volatile long data, ready, other;
    void *reader(void *sum) {
        while (!ready) {}
        FENCE(\"r,rw\");
        return (void *)data;
    }
    int main(void) {
        pthread_t thread;
        pthread_create(&thread, 0, reader, 0);
        data = 1;
        FENCE(\"rw,w\");
        ready = 1;
        pthread_join(thread, 0);
    }";

#[test]
fn a_clean_campaign_counts_the_pairs_that_it_forced() {
    let build =
        |name, fence| linux_program(name, &format!("#define FENCE(it) {fence}\n{TWO_PAIRS}"));
    let fenced = build("pairs_fenced", "asm volatile(\"fence \" it)");
    assert_eq!(stress(&fenced, &[])["coverage"]["candidates"], 0);

    let unfenced = build("pairs_unfenced", "");
    let coverage = &stress(&unfenced, &[])["coverage"];
    assert!(
        coverage["candidates"] == 2 && coverage["forced"] == 2,
        "{coverage}"
    );
    assert_eq!(coverage["untried"].as_array().unwrap().len(), 0);
    let under_tso = stress(&unfenced, &["--model", "tso"]);
    assert_eq!(under_tso["coverage"]["candidates"], 0);

    // Only one of these runs is directed.
    let coverage = &stress(&unfenced, &["--runs", "18"])["coverage"];
    let untried = coverage["untried"].as_array().unwrap();
    let lines: Vec<u64> = untried
        .iter()
        .map(|it| it["line"].as_u64().unwrap())
        .collect();
    assert!(
        !lines.is_empty() && lines.iter().all(|it| [5, 7, 12, 14].contains(it)),
        "{coverage}"
    );
    assert!(
        untried[0]["file"]
            .as_str()
            .unwrap()
            .ends_with("pairs_unfenced.c")
    );
    let text = emu(&["stress", &unfenced, "--runs", "18"]).exits(0).stdout;
    assert!(
        text.contains(" of 2 candidate pairs") && text.contains("untried: "),
        "{text}"
    );
}

#[test]
fn a_trial_that_is_stopped_early_is_no_pass() {
    let source = TWO_PAIRS.replace("pthread_join(thread, 0);", "for (;;) other++;");
    let program = linux_program("endless_pairs", &format!("#define FENCE(it)\n{source}"));
    // This shard has only the last run, which is the one directed trial.
    let options = ["--runs", "18", "--shard", "18/18"];
    let report = run("stress", &program, &options).exits(3).json();
    assert!(report["partial"] == 1 && report["runs"] == 1, "{report}");
}

/// `between` lies between two accesses that nothing orders.
fn far_apart(name: &str, writer: &str, reader: &str, between: &str) -> String {
    let source = format!(
        "#include \"{}\"
        long data PAGE, flag PAGE, table[1 << 16];
        static void between(long id) {{ for (int i = id << 15; i < (id + 1) << 15; i++) {between}; }}
        static void *body(void *id) {{
            if (id) {{ {writer} }} else {{ {reader} }}
            return 0;
        }}
        int main(void) {{ memset(table, 1, sizeof table); spawn(2, body); }}",
        project("programs/directed/case.h")
    );
    linux_program(name, &source)
}

#[test]
fn a_pair_is_forced_across_thirty_thousand_accesses() {
    let wait = "while (!READ(flag)) {}";
    let cases = [
        (
            "WRITE(data, 1); between(1); WRITE(flag, 1);".into(),
            format!("{wait} FENCE(\"r,r\"); if (!READ(data)) abort();"),
        ),
        (
            "WRITE(data, 1); FENCE(\"w,w\"); WRITE(flag, 1);".into(),
            format!("{wait} between(0); if (!READ(data)) abort();"),
        ),
        (
            format!("{wait} WRITE(data, 1);"),
            "long seen = READ(data); between(0); WRITE(flag, 1); if (seen) abort();".into(),
        ),
        (
            "WRITE(data, 1); between(1); if (!READ(flag) && __sync_fetch_and_add(table, 1) & 2) abort();".into(),
            "WRITE(flag, 1); FENCE(\"w,r\"); if (!READ(data) && __sync_fetch_and_add(table, 1) & 2) abort();".into(),
        ),
    ];
    for (number, (writer, reader)) in cases.iter().enumerate() {
        for (kind, between) in [
            ("loads", "READ(table[i])"),
            ("stores", "WRITE(table[i], 1)"),
        ] {
            let program = far_apart(&format!("far_{number}_{kind}"), writer, reader, between);
            let report = stress(&program, &[]);
            assert_eq!(report["verdict"], "failed", "{program}");
            let seed = report["failures"][0]["seed"].to_string();
            run("run", &program, &["--seed", &seed, "--check"]).exits(134);
        }
    }
}

#[test]
fn fence_i_shows_a_hart_its_own_held_stores_to_code() {
    let source = "static unsigned code[2] __attribute__((aligned(4096))) = {0, 0x8067};
        static volatile long busy;
        int hart_main(long hart) {
            while (hart) busy += *(volatile unsigned *)code;
            for (unsigned n = 1; n < 200; n++) {
                code[0] = 0x513 | n << 20;
                busy++;
                __asm__ volatile(\"fence.i\" ::: \"memory\");
                if (((unsigned (*)(void))code)() != n) return 1;
            }
            return 0;
        }";
    let program = common::bare_program("bare_own_code.c", source);
    let options = [
        "stress", &program, "--harts", "2", "--runs", "300", "--stats",
    ];
    let ran = emu(&options).exits(0);
    assert!(!ran.stderr.contains(" 0 late stores"), "{ran:?}");
}
