//! Campaigns: what counts as a failure, how it is reported, and that it replays.

mod common;

use common::{bare_program, emu, failing_seeds, linux_program, make, scratch, shell};
use serde_json::{Value, json};

fn ring() -> String {
    make("gallery/gcc/dekker_retry_no_fence")
}

fn seeds(report: &Value) -> Vec<u64> {
    let failures = report["failures"].as_array().unwrap();
    failures
        .iter()
        .map(|failure| failure["seed"].as_u64().unwrap())
        .collect()
}

#[test]
fn the_lowest_failing_seed_is_reported_whatever_the_jobs() {
    let program = ring();
    let all = failing_seeds(&program, 200, &["--jobs", "1"]);
    assert_eq!(all, failing_seeds(&program, 200, &["--jobs", "5"]));
    for jobs in ["1", "2", "7"] {
        let report = emu(&["stress", &program, "--json", "--jobs", jobs])
            .exits(1)
            .json();
        assert_eq!(
            (seeds(&report), &report["runs"]),
            (vec![all[0]], &json!(all[0] + 1))
        );
    }
}

#[test]
fn every_reported_seed_fails_the_same_way_alone_and_from_elsewhere() {
    let report = emu(&["stress", &ring(), "--json", "--keep-going", "--runs", "150"])
        .exits(1)
        .json();
    for failure in report["failures"].as_array().unwrap() {
        let replay = failure["replay"].as_str().unwrap();
        let alone = shell(&format!("cd / && NOISE=some-more-environment {replay}"));
        assert_eq!(json!(alone.code), failure["exit_code"]);
        let words = failure["reason"]
            .as_str()
            .unwrap()
            .split_once(": ")
            .unwrap()
            .1;
        assert!(alone.stderr.contains(words), "{failure} {alone:?}");
    }
}

#[test]
fn a_bare_seed_does_not_depend_on_the_size_of_the_environment() {
    let program = ring();
    let noise = format!("NOISE={}", "x".repeat(9000));
    assert_eq!(
        failing_seeds(&program, 100, &[]),
        failing_seeds(&program, 100, &["-E", &noise])
    );
}

#[test]
fn shards_under_gnu_parallel_share_out_the_seeds() {
    let (program, xml) = (ring(), scratch("shard"));
    let stress = format!(
        "rvwmo-emu stress {program} --runs 200 --keep-going --json --jobs 1 --shard {{}}/3 --junit {xml}-{{}}.xml"
    );
    let ran = shell(&format!("parallel --will-cite {stress} ::: 1 2 3"));
    let reports: Vec<Value> = ran
        .stdout
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert_eq!(
        reports
            .iter()
            .map(|report| report["runs"].as_u64().unwrap())
            .sum::<u64>(),
        200,
        "{ran:?}"
    );
    let mut found: Vec<u64> = reports.iter().flat_map(seeds).collect();
    found.sort_unstable();
    assert_eq!(found, failing_seeds(&program, 200, &[]));
    shell(&format!(
        "xmllint --noout {xml}-1.xml {xml}-2.xml {xml}-3.xml"
    ))
    .exits(0);
}

#[test]
fn guest_text_stays_text_in_json_junit_and_the_replay_command() {
    let source = r#"#include <stdio.h>
int main(int argc, char **argv) { fprintf(stderr, "\1]]>&\n%s\n", argv[1]); return 3; }"#;
    let (program, xml) = (
        linux_program("hostile-text", source),
        scratch("hostile.xml"),
    );
    let hostile = r#"<script>alert("x")</script> ' \ $(exit 9) &amp;"#;
    let report = emu(&["stress", &program, "--json", "--junit", &xml, "--", hostile])
        .exits(1)
        .json();
    assert_eq!(
        report["failures"][0]["reason"],
        format!("exit code 3: {hostile}")
    );
    assert!(
        shell(report["failures"][0]["replay"].as_str().unwrap())
            .exits(3)
            .stderr
            .contains(hostile)
    );
    let message = shell(&format!(
        "xmllint --xpath 'string(//failure/@message)' {xml}"
    ))
    .exits(0);
    assert_eq!(message.stdout.trim_end(), format!("exit code 3: {hostile}"));
}

/// The seed picks the way in which it ends.
const MOODY: &str = r#"#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>
int main(void) {
    unsigned mood;
    static pthread_mutex_t lock;
    getrandom(&mood, sizeof mood, 0);
    switch (mood % 6) {
    case 0: fprintf(stderr, "lost %u items\n", mood); return 1;
    case 1: abort();
    case 2: pthread_mutex_lock(&lock); pthread_mutex_lock(&lock);
    case 3: for (volatile long i = 0;; i++) {}
    case 4: puts("wrong"); return 0;
    }
    puts("right");
}"#;

#[test]
fn failures_of_every_kind_are_grouped_by_cause() {
    let (program, expected) = (linux_program("moody", MOODY), scratch("moody.txt"));
    std::fs::write(&expected, "\u{feff}right\r\n").unwrap();
    let options = [
        "--runs",
        "80",
        "--keep-going",
        "--json",
        "--max-steps",
        "200000",
        "--expect-output",
        &expected,
    ];
    let report = emu(&[&["stress", &program], &options[..]].concat())
        .exits(1)
        .json();
    let causes = report["causes"].as_array().unwrap().iter();
    let mut causes: Vec<&str> = causes
        .map(|cause| cause["reason"].as_str().unwrap().split(':').next().unwrap())
        .collect();
    causes.sort_unstable();
    assert_eq!(
        causes,
        [
            "deadlock",
            "exit code 1",
            "hang",
            "killed by SIGABRT",
            "the output is not as expected at line 1"
        ]
    );
    assert!(seeds(&report).len() < 80);
}

#[test]
fn a_hang_that_only_some_seeds_reach_needs_no_limit_and_replays() {
    let source = "#include <sys/random.h>
int main(void) { char c; getrandom(&c, 1, 0); for (volatile long i = 0; c % 8 == 1; i++) {} }";
    let report = emu(&["stress", &linux_program("seldom-hangs", source), "--json"])
        .exits(1)
        .json();
    let replay = report["failures"][0]["replay"].as_str().unwrap();
    assert!(replay.contains("--max-steps 500"), "{replay}");
    assert!(shell(replay).exits(124).stderr.contains("hang"));
}

#[test]
fn a_spin_that_counts_does_not_wait_out_our_delays() {
    let source = "#include <pthread.h>
volatile long turn, spins[2][512];
void *play(void *me) {
    for (long i = (long)me, n = 0; i < 200; i += 2, turn++)
        while (turn != i)
            if (me) __asm__ volatile(\"addi %0, %0, 1\" : \"+r\"(n));
            else spins[0][0]++;
    return 0;
}
int main(void) { pthread_t t; pthread_create(&t, 0, play, (void *)1); play(0); pthread_join(t, 0); }";
    let program = linux_program("counting-spin", source);
    let report = emu(&["stress", &program, "--runs", "200", "--json"])
        .exits(0)
        .json();
    assert!(
        report["coverage"]["instructions"].as_u64() < Some(200 * 3_000_000),
        "{report}"
    );
}

#[test]
fn a_host_timeout_is_counted_apart() {
    let program = bare_program(
        "endless.c",
        "int hart_main(long h) { for (volatile long i = 0;; i++) {} }",
    );
    let ran = emu(&[
        "stress",
        &program,
        "--runs",
        "2",
        "--timeout",
        "0.05",
        "--json",
    ])
    .exits(3);
    assert_eq!(
        (&ran.json()["timeouts"], &ran.json()["failures"]),
        (&json!([0, 1]), &json!([]))
    );
    emu(&[&program, "--timeout", "0.05"]).exits(124);
    emu(&[&program, "--max-steps", "1000"]).exits(124);
}

#[test]
fn harts_that_spin_for_ever_are_a_deadlock_and_are_shown() {
    let bare = "volatile int never; int hart_main(long h) { while (!never) {} return 0; }";
    let ran = emu(&[&bare_program("spinners.c", bare), "--harts", "3"]).exits(124);
    assert!(
        ran.stderr.contains("deadlock") && ran.stderr.matches("hart_main").count() == 3,
        "{ran:?}"
    );
}

#[test]
fn a_hart_that_waits_for_its_own_buffer_is_no_deadlock() {
    emu(&[
        "stress",
        &make("board/traps.elf"),
        "--harts",
        "2",
        "--runs",
        "3000",
    ])
    .exits(0);
}

#[test]
fn a_clean_result_says_what_it_covered_and_warns_if_that_is_nothing() {
    let ran = emu(&[
        "stress",
        &make("gallery/gcc/ticket_lock_relaxed_unlock-fixed"),
        "--runs",
        "50",
        "--json",
    ])
    .exits(0);
    let coverage = &ran.json()["coverage"];
    assert!(
        coverage["shared_sites"].as_u64() > Some(3)
            && coverage["reordered_pairs"].as_u64() > Some(0),
        "{coverage}"
    );
    assert_eq!(ran.stderr, "");
    let idle = emu(&["stress", &make("linux/static/start_join")]).exits(0);
    assert!(idle.stderr.contains("never shared memory"), "{idle:?}");
    let lonely = emu(&["stress", &make("linux/static/hello"), "--runs", "50"]).exits(0);
    assert!(
        lonely.stdout.contains("no failure in 50 runs")
            && lonely.stderr.contains("never shared memory")
    );
}

#[test]
fn a_guest_that_prints_without_end_cannot_exhaust_memory() {
    let source = "#include <unistd.h>\nchar b[1 << 20]; int main(void) { for (;;) (void)!write(1, b, sizeof b); }";
    let program = linux_program("chatter", source);
    let limited = format!(
        "ulimit -v 1000000; rvwmo-emu stress {program} --memory 64M --max-steps 60000 --runs 2 --jobs 1 --keep-going --json"
    );
    assert_eq!(seeds(&shell(&limited).exits(1).json()), [0, 1]);
}

#[test]
fn an_unwritable_report_is_an_error_before_any_run() {
    let ran = emu(&[
        "stress",
        &ring(),
        "--time",
        "1h",
        "--keep-going",
        "--junit",
        "/no/such/folder/r.xml",
    ])
    .exits(125);
    assert!(ran.stderr.contains("/no/such/folder/r.xml"));
    emu(&["stress", &ring(), "--junit", "/dev/full"]).exits(125);
}
