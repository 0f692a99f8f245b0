//! The memory models, as our own litmus tests see them. Each test claims what its model gives:
//! `exists` for an allowed outcome, `~exists` or `forall` for a forbidden one.

mod common;

use std::fs;

use common::{emu, finish, project, scratch};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::Value;

/// The JSON of each test under a path.
#[track_caller]
fn run(path: &str, options: &[&str]) -> Vec<Value> {
    let report = emu(&[&["litmus", "--json", path], options].concat());
    report.exits(0).json()["tests"].as_array().unwrap().clone()
}

#[track_caller]
fn search(path: &str, options: &[&str]) -> Vec<Value> {
    run(path, &[&["--exhaustive"], options].concat())
}

fn ours(path: &str) -> String {
    project(&format!("tests/litmus/{path}"))
}

fn save(name: &str, text: &str) -> String {
    let path = scratch(&format!("{name}.litmus"));
    fs::write(&path, text).unwrap();
    path
}

fn states(test: &Value) -> Vec<&Value> {
    let states = test["states"].as_array().unwrap().iter();
    states.map(|state| &state["values"]).collect()
}

fn is_allowed(test: &Value) -> bool {
    test["condition"].as_str().unwrap().starts_with("exists")
}

#[track_caller]
fn assert_same_states(left: &[Value], right: &[Value]) {
    assert_eq!(left.len(), right.len());
    for (left, right) in left.iter().zip(right) {
        assert_eq!(states(left), states(right), "{}", left["file"]);
    }
}

const MODELS: [(&str, &[&str]); 5] = [
    ("rvwmo", &["--check"]),
    ("zalasr", &["--check", "--zalasr"]),
    ("zicboz", &["--check"]),
    ("tso", &["--check", "--model", "tso"]),
    ("nmca", &["--model", "nmca"]),
];

#[test]
fn every_claim_holds_and_every_search_is_complete() {
    for (folder, options) in MODELS {
        for test in search(&ours(folder), options) {
            assert!(test["holds"] == true && test["complete"] == true, "{test}");
        }
    }
}

#[test]
fn each_rule_has_an_allowed_and_a_forbidden_test() {
    let rules = (1..=13).map(|rule| format!("rule{rule:02}"));
    for folder in rules.chain(["atomicity".into()]) {
        let tests = search(&ours(&format!("rvwmo/{folder}")), &[]);
        assert!(
            tests.iter().any(is_allowed) && !tests.iter().all(is_allowed),
            "{folder}"
        );
    }
}

#[test]
fn random_runs_reach_exactly_the_states_of_the_search() {
    for (folder, options) in MODELS {
        let sample = run(
            &ours(folder),
            &[options, &["--seed", "1", "--runs", "4000"]].concat(),
        );
        assert_same_states(&sample, &search(&ours(folder), options));
    }
}

#[test]
fn the_seed_alone_decides_a_histogram() {
    let sample = |seed, jobs| {
        let arguments = [
            "litmus",
            &ours("tso"),
            "--runs",
            "500",
            "--seed",
            seed,
            "--jobs",
            jobs,
        ];
        emu(&arguments).exits(0).stdout
    };
    assert_eq!(sample("7", "1"), sample("7", "3"));
    assert_ne!(
        sample("7", "1").replace("Seed=7", "Seed=8"),
        sample("8", "1")
    );
}

#[test]
fn a_stronger_model_has_no_further_state() {
    let [sc, tso, rvwmo, nmca] =
        ["sc", "tso", "rvwmo", "nmca"].map(|model| search(&ours("rvwmo"), &["--model", model]));
    for (strong, weak) in [(&sc, &tso), (&tso, &rvwmo), (&rvwmo, &nmca)] {
        for (strong, weak) in strong.iter().zip(weak) {
            let is_kept = |state: &&Value| states(weak).contains(state);
            assert!(states(strong).iter().all(is_kept), "{}", strong["file"]);
        }
        assert!(
            strong
                .iter()
                .zip(weak)
                .any(|(a, b)| a["states"] != b["states"])
        );
    }
}

#[test]
fn only_nmca_lets_readers_disagree() {
    for name in ["IRIW+addrs", "WRC+addrs"] {
        let test = ours(&format!("nmca/{name}.litmus"));
        assert_eq!(search(&test, &[])[0]["observation"], "Never");
        assert_eq!(
            search(&test, &["--model", "nmca"])[0]["observation"],
            "Sometimes"
        );
    }
}

#[test]
fn full_fences_make_nmca_sequentially_consistent() {
    for name in ["2+2W", "IRIW", "LB", "MP", "R", "S", "SB", "WRC"] {
        let test = ours(&format!("nmca/{name}+fences.litmus"));
        assert_same_states(
            &search(&test, &["--model", "nmca"]),
            &search(&test, &["--model", "sc"]),
        );
    }
}

#[test]
fn each_nmca_shortcut_breaks_a_test() {
    for (test, shortcut) in [
        ("nmca/IRIW+fences.litmus", "--nmca-no-rule3"),
        (
            "rvwmo/rule03/SB+fence+amo-rfi-addr.litmus",
            "--nmca-amo-bypass",
        ),
    ] {
        assert_eq!(search(&ours(test), &["--model", "nmca"])[0]["holds"], true);
        assert_eq!(
            search(&ours(test), &["--model", "nmca", shortcut])[0]["holds"],
            false
        );
    }
}

const BASE_ACCESSES: [&str; 11] = [
    "lw RD,0(t0)",
    "lb RD,1(t0)",
    "lh.aq RD,0(t0)",
    "lh RD,1(t0)",
    "lr.w RD,(t0)",
    "sw t1,0(t0)",
    "sb t1,1(t0)",
    "sh.rl t1,2(t0)",
    "sw EARLIER,0(t0)",
    "amoadd.w RD,t1,(t0)",
    "sc.w RD,t1,(t0)",
];

const NEWER_ACCESSES: [&str; 12] = [
    "lw RD,0(t0)",
    "sw t1,0(t0)",
    "lw.aq RD,(t0)",
    "sw.rl t1,(t0)",
    "amocas.w.rl RD,t1,(t0)",
    "amocas.h.aqrl RD,EARLIER,(t0)",
    "amocas.q.rl a4,t1,(t0)",
    "ld RD,8(t0)",
    "vle16.v v1,(t0)",
    "vse16.v v1,(t0)",
    "vadd.vx v1,v1,EARLIER",
    "vmv.x.s RD,v1",
];

/// Two threads of three of these accesses, with fences and dependencies between them.
fn random_test(random: &mut ChaCha8Rng, accesses: &[&'static str]) -> String {
    let mut pick = |options: &[&'static str]| options[random.random_range(0..options.len())];
    let mut rows = "vsetivli x0,2,e16 | vsetivli x0,2,e16 ;\n".to_owned();
    for (rd, earlier) in [("a0", "x0"), ("a1", "a0"), ("a2", "a1")] {
        let mut steps = || {
            let fence = pick(&[
                "",
                "",
                "",
                "fence r,r",
                "fence w,w",
                "fence rw,rw",
                "fence.tso",
            ]);
            let (base, source) = (pick(&["s0", "s0", "s1"]), pick(&[earlier, "x0", "x0"]));
            let access = pick(accesses);
            [
                fence.into(),
                format!("andi t0,{source},0"),
                format!("add t0,t0,{base}"),
                access.replace("RD", rd).replace("EARLIER", earlier),
            ]
        };
        for (left, right) in steps().iter().zip(steps()) {
            rows += &format!("{left} | {right} ;\n");
        }
    }
    format!(
        "RISCV random\n{{ int x[4]; int y[4]; 0:s0=x; 0:s1=y; 0:t1=0x1010101; 1:s0=x; 1:s1=y; 1:t1=0x2020202; }}\n\
         P0 | P1 ;\n{rows}locations [0:a0; 0:a1; 0:a2; 1:a0; 1:a1; 1:a2; x[0]; y[0]]"
    )
}

#[test]
fn the_reductions_lose_no_state() {
    let folder = scratch("litmus-random");
    fs::create_dir_all(&folder).unwrap();
    let mut random = ChaCha8Rng::seed_from_u64(1);
    for number in 0..200 {
        let test = random_test(&mut random, &BASE_ACCESSES);
        fs::write(format!("{folder}/{number}.litmus"), test).unwrap();
    }
    for folder in [folder, ours("rvwmo")] {
        let plain = search(&folder, &["--no-reduction"]);
        assert!(plain.iter().all(|test| test["complete"] == true));
        assert_same_states(&search(&folder, &["--check"]), &plain);
    }
}

#[test]
fn the_reductions_lose_no_state_of_the_newer_extensions() {
    let folder = scratch("litmus-random-newer");
    fs::create_dir_all(&folder).unwrap();
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for number in 0..150 {
        let test = random_test(&mut random, &NEWER_ACCESSES);
        fs::write(format!("{folder}/{number}.litmus"), test).unwrap();
    }
    let plain = search(&folder, &["--zalasr", "--no-reduction"]);
    assert_same_states(&search(&folder, &["--zalasr", "--check"]), &plain);
}

#[test]
fn a_note_says_when_herds_annotations_matter() {
    let notes = |name: &str| {
        emu(&["litmus", "--exhaustive", &ours(name)])
            .exits(0)
            .stderr
    };
    assert!(notes("zalasr/SB+sw.rl-lw.aqs.litmus").contains("--zalasr"));
    assert_eq!(notes("zalasr/SB+sh.aqrl-lhs.litmus"), "");
}

#[test]
fn a_store_waits_for_the_vector_length_and_the_stall_is_reported() {
    let test = &search(&ours("stalls/LB+fence+vl.litmus"), &["--check"])[0];
    assert!(test["holds"] == true && test["complete"] == false, "{test}");
}

const COUNTING_SPIN: &str = "RISCV count\n{ 0:s0=x; 0:t1=1; 1:s0=x; }
 P0          | P1                 ;
 sw t1,0(s0) | Spin: addi a1,a1,1 ;
             | lw a0,0(s0)        ;
             | beq a0,x0,Spin     ;
exists (1:a1=3)";

#[test]
fn a_cut_search_says_so() {
    let test = save("litmus-count", COUNTING_SPIN);
    let ran = emu(&["litmus", "--exhaustive", "--unroll", "4", &test]).exits(0);
    assert!(
        ran.stdout.contains("States 5\n") && ran.stdout.contains("\nLoop Ok\n"),
        "{ran:?}"
    );
    assert!(ran.stderr.contains("states may be missing") && ran.stderr.contains("--unroll"));
    let cut = &search(&test, &["--max-states", "10"])[0];
    assert!(
        cut["complete"] == false && cut["bounds"][0] == "max-states",
        "{cut}"
    );
}

#[test]
fn an_endless_loop_has_no_state() {
    let test = save(
        "litmus-endless",
        "RISCV endless\n{}\nP0;\nL: j L;\nexists true",
    );
    let searched = &search(&test, &[])[0];
    assert!(states(searched).is_empty() && searched["complete"] == true);
    let sampled = &run(&test, &["--max-steps", "1000"])[0];
    assert!(states(sampled).is_empty() && sampled["bounds"][0] == "max-steps");
}

#[test]
fn a_dependency_through_frm_holds_and_its_stall_is_reported() {
    let text = "RISCV LB+fence+frm-data\n{ 0:s0=x; 0:s1=y; 0:t1=1; 1:s0=x; 1:s1=y; 1:t1=1; }
 P0          | P1                 ;
 lw a0,0(s0) | lw a0,0(s1)        ;
 fence r,w   | fsrm a0            ;
 sw t1,0(s1) | fcvt.s.w f1,t1,dyn ;
             | fcvt.w.s a1,f1,rne ;
             | sw a1,0(s0)        ;
~exists (0:a0=1 /\\ 1:a0=1)";
    let test = &search(&save("litmus-frm", text), &["--check"])[0];
    assert!(
        test["holds"] == true && test["bounds"][0] == "csr-write",
        "{test}"
    );
}

#[test]
fn the_graph_shows_the_cycle_of_a_weak_outcome() {
    let (test, graph) = (ours("tso/MP.litmus"), scratch("litmus-MP.dot"));
    for mode in ["--exhaustive", "--seed=1"] {
        emu(&["litmus", mode, "--dot", &graph, &test]).exits(0);
        let text = fs::read_to_string(&graph).unwrap();
        for part in ["W x=1", "W y=1", "R y=1", "R x=0", "po", "rf", "fr"] {
            assert!(text.contains(part), "no {part} in {text}");
        }
        finish(std::process::Command::new("dot").args(["-Tsvg", &graph])).exits(0);
        let ran = emu(&["litmus", mode, "--model", "tso", "--dot", &graph, &test]).exits(0);
        assert!(ran.stderr.contains("no execution met the condition"));
        assert_eq!(fs::read_to_string(&graph).unwrap(), text);
    }
}
