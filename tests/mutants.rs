//! The tests have teeth: with one rule switched off, they notice. `make mutants` runs this.

mod common;

use common::{Ran, emulator, finish, project};

/// The number by which the `mutants` build knows the atomicity axiom.
const ATOMICITY: u8 = 14;

/// An SC succeeds only on its LR's bytes, so rule 1 implies this one. The checker's unit test
/// `rule_08_an_sc_follows_its_lr` has a hand-built trace that breaks it.
const PAIRED: u8 = 8;

/// Searches the litmus tests of `rule`, with the rule numbered `dropped` switched off.
fn search(rule: u8, dropped: u8, options: &[&str]) -> Ran {
    let folder = match rule {
        ATOMICITY => project("tests/litmus/rvwmo/atomicity"),
        _ => project(&format!("tests/litmus/rvwmo/rule{rule:02}")),
    };
    let mut command = emulator();
    command.env("RVWMO_EMU_DROP_RULE", dropped.to_string());
    // The reductions assume the rules.
    command.args(["litmus", "--exhaustive", "--no-reduction", &folder]);
    finish(command.args(options))
}

/// Each rule to drop, and the rule whose tests show it. No store can go before its data exists, so
/// the loss of rule 10 shows in a load of that store, which is rule 12's subject.
fn independent_rules() -> impl Iterator<Item = (u8, u8)> {
    let rules = (1..=ATOMICITY).filter(|&rule| rule != PAIRED);
    rules.map(|rule| (rule, if rule == 10 { 12 } else { rule }))
}

#[test]
fn a_forbidden_outcome_appears_without_each_rule() {
    for (rule, tests) in independent_rules() {
        let shows_forbidden = |dropped| {
            let log = search(tests, dropped, &[]).exits(0).stdout;
            let mut tests = log.split("Test ");
            tests.any(|test| test.contains(" Forbidden\n") && test.contains("\nNo\n"))
        };
        assert!(shows_forbidden(rule) && !shows_forbidden(0), "rule {rule}");
    }
}

#[test]
fn the_checker_rejects_runs_without_each_rule() {
    for (rule, tests) in independent_rules() {
        let stderr = search(tests, rule, &["--check"]).exits(125).stderr;
        let broken = match tests {
            ATOMICITY => "violates the atomicity axiom".into(),
            _ => format!("violates preserved program order rule {tests} "),
        };
        assert!(stderr.contains(&broken), "rule {rule}: {stderr}");
    }
}

#[test]
fn rule_1_covers_for_rule_8() {
    let without = search(PAIRED, PAIRED, &["--check"]).exits(0);
    assert_eq!(without.stdout, search(PAIRED, 0, &[]).stdout);
}
