//! The changes that `explain` proposes: their order, their place, and `--patch`.

mod common;

use common::*;
use serde_json::Value;
use std::fs;

const SYSROOT: &str = "-L /usr/riscv64-linux-gnu";
const GCC: &str = "riscv64-linux-gnu-gcc -O2 -g -static -pthread -o program";
const GXX: &str = "riscv64-linux-gnu-g++ -O2 -g -static -pthread -std=c++20 -o program";
const GO: &str = "CGO_ENABLED=0 GOOS=linux GOARCH=riscv64 go build -o program";

/// The most memory that `explain` may take on any of these, in KiB.
const MAX_PEAK: u64 = 500 << 10;

/// A folder of sources, in which `build` makes `program`.
struct Project {
    folder: String,
    build: String,
    /// What follows the program's name in a command.
    options: String,
}

impl Project {
    fn new(name: &str, build: &str) -> Self {
        let folder = scratch(&format!("patches/{name}"));
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir_all(&folder).unwrap();
        Self {
            folder,
            build: build.into(),
            options: String::new(),
        }
    }

    /// Of files in tests/guests/explain. The first is the one to compile.
    fn of_guest(compiler: &str, files: &[&str]) -> Self {
        let new = Self::new(files[0], &format!("{compiler} {}", files[0]));
        files.iter().fold(new, |own, file| {
            let path = project(&format!("tests/guests/explain/{file}"));
            own.file(file, fs::read(path).unwrap())
        })
    }

    fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = std::path::Path::new(&self.folder).join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
        self
    }

    fn options(self, options: &str) -> Self {
        let options = options.into();
        Self { options, ..self }
    }

    #[track_caller]
    fn shell(&self, script: &str) -> Ran {
        let go = project("build/go/bin");
        shell(&format!(
            "cd '{}' && PATH=$PATH:{go} && {script}",
            self.folder
        ))
    }

    #[track_caller]
    fn stress(&self, more: &str) -> Ran {
        self.shell(&format!("rvwmo-emu stress program {more} {}", self.options))
    }

    /// The start of a command that explains the first failure.
    #[track_caller]
    fn command(&self) -> String {
        self.shell(&self.build).exits(0);
        let failures = self.stress("--json --runs 20000").exits(1).json();
        format!(
            "rvwmo-emu explain program --seed {}",
            failures["failures"][0]["seed"]
        )
    }

    #[track_caller]
    fn explain(&self, more: &str) -> Ran {
        let (command, options) = (self.command(), &self.options);
        let ran = self.shell(&format!(
            "env time -o peak -f %M {command} {more} {options}"
        ));
        let ran = ran.exits(0);
        let peak = fs::read_to_string(format!("{}/peak", self.folder)).unwrap();
        assert!(peak.trim().parse::<u64>().unwrap() < MAX_PEAK, "{peak}");
        ran
    }

    /// Applies the patch and rebuilds, after which a campaign with `test` must pass.
    #[track_caller]
    fn mend(&self, more: &str, test: &str) -> Value {
        let found = self
            .explain(&format!("--json --patch fix.diff {more}"))
            .json();
        assert_eq!(found["holds"], true, "{found}");
        assert!(
            fixes(&found).all(|it| it["needed_for"].is_string()),
            "{found}"
        );
        (self.shell(&format!("patch -p1 --binary < fix.diff && {}", self.build))).exits(0);
        let ran = self.stress(test);
        assert_eq!(ran.code, 0, "{}\n{}", text(&found["patch"]), ran.stdout);
        found
    }

    #[track_caller]
    fn mend_quickly(&self) -> Value {
        self.mend("--runs 20", "--runs 60")
    }
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn fixes(found: &Value) -> impl Iterator<Item = &Value> {
    found["fixes"].as_array().unwrap().iter()
}

fn changes(found: &Value) -> Vec<&str> {
    fixes(found).map(|it| text(&it["change"])).collect()
}

/// Each two-thread cycle of the C11 model: its threads' accesses, its outcome, and the orders that
/// forbid it if the other thread has a seq_cst fence. Happens-before forbids a cycle with at most
/// one edge that is not reads-from. The others need the total order of seq_cst.
const SHAPES: [(&str, [&str; 4], &str, [&str; 2]); 6] = [
    (
        "MP",
        ["W(x, 1)", "W(y, 1)", "a = R(y)", "b = R(x)"],
        "a && !b",
        ["release", "acquire"],
    ),
    (
        "S",
        ["W(x, 2)", "W(y, 1)", "a = R(y)", "W(x, 1)"],
        "a && x == 2",
        ["release", "acquire"],
    ),
    (
        "LB",
        ["a = R(x)", "W(y, 1)", "b = R(y)", "W(x, 1)"],
        "a && b",
        ["release acquire"; 2],
    ),
    (
        "SB",
        ["W(x, 1)", "a = R(y)", "W(y, 1)", "b = R(x)"],
        "!a && !b",
        ["seq_cst"; 2],
    ),
    (
        "R",
        ["W(x, 1)", "W(y, 1)", "W(y, 2)", "a = R(x)"],
        "y == 2 && !a",
        ["seq_cst"; 2],
    ),
    (
        "2+2W",
        ["W(x, 1)", "W(y, 2)", "W(y, 1)", "W(x, 2)"],
        "x == 1 && y == 1",
        ["seq_cst"; 2],
    ),
];

#[test]
fn the_advice_for_each_shape_is_what_c11_needs() {
    let mut source = String::from(
        "#include <pthread.h>\n#include <stdatomic.h>\n#include <stdlib.h>\n\
         #define W(v, n) atomic_store_explicit(&v, n, memory_order_relaxed)\n\
         #define R(v) atomic_load_explicit(&v, memory_order_relaxed)\n\
         static atomic_int x, y, ready;\nstatic int a, b;\n\
         static void meet(void) { ready++; while (ready != 2) {} }\n",
    );
    let mut main =
        String::from("int main(int argc, char **argv) {\npthread_t t;\nswitch (atoi(argv[1])) {\n");
    for (shape, (_, accesses, outcome, _)) in SHAPES.iter().enumerate() {
        for case in [2 * shape, 2 * shape + 1] {
            for thread in 0..2 {
                let between = match case % 2 == thread {
                    true => "__asm__ volatile(\"\" ::: \"memory\")",
                    false => "atomic_thread_fence(memory_order_seq_cst)",
                };
                let (first, second) = (accesses[2 * thread], accesses[2 * thread + 1]);
                source += &format!(
                    "static void *t{thread}_{case}(void *p) {{\nmeet();\n{first};\n{between};\n{second};\n\
                     for (volatile int i = 0; i < 50; i++) {{}}\nreturn p;\n}}\n"
                );
            }
            main += &format!(
                "case {case}: pthread_create(&t, 0, t0_{case}, 0), t1_{case}(0), pthread_join(t, 0); return {outcome};\n"
            );
        }
    }
    let clang = GCC.replace("riscv64-linux-gnu-gcc", &project("programs/cross-clang"));
    for (name, compiler) in [("gcc", GCC), ("clang", &clang)] {
        let new = Project::new(
            &format!("shapes-{name}"),
            &format!("[ -f program ] || {compiler} shapes.c"),
        );
        let mut shapes = new.file("shapes.c", format!("{source}{main}}}\n}}\n"));
        for case in 0..2 * SHAPES.len() {
            shapes = shapes.options(&format!("-- {case}"));
            let (shape, .., orders) = SHAPES[case / 2];
            let found = shapes.explain("--json --runs 2").json();
            let advised: Vec<_> = fixes(&found).map(|it| text(&it["order"])).collect();
            let is_right = matches!(advised[..], [order] if orders[case % 2].contains(order));
            assert!(is_right, "{shape}, thread {}, {name}: {found}", case % 2);
            assert!(text(&found["fixes"][0]["advice"]).contains(advised[0]));
        }
    }
}

#[test]
fn a_lock_that_lacks_an_acquire_gets_no_more() {
    let found = Project::of_guest(GCC, &["cas_lock_no_acquire.c"]).mend_quickly();
    assert_eq!(
        changes(&found),
        ["relaxed → acquire at cas_lock_no_acquire.c:12"]
    );
    assert!(!found["fixes"].to_string().contains("seq_cst"), "{found}");
}

#[test]
fn a_long_run_that_passes_is_no_hang() {
    let long = Project::of_guest(GCC, &["short_bug_long_tail.c"]).options("-- 150");
    let found = long.mend("--runs 1", "--runs 100 --cut 100000");
    assert_eq!(
        changes(&found),
        ["relaxed → release at short_bug_long_tail.c:39"]
    );
    assert_eq!(
        (
            &found["fixes"][0]["verified_runs"],
            &found["fixes"][0]["cut_runs"]
        ),
        (&1.into(), &0.into())
    );
}

#[test]
fn a_rare_change_in_a_hot_ring_needs_one_fence() {
    let compiler = format!("{GCC} -DRARITY=1000");
    let found = Project::of_guest(&compiler, &["hot_ring_rare_change.c"]).mend_quickly();
    assert_eq!(
        changes(&found),
        ["relaxed → release at hot_ring_rare_change.c:22"]
    );
}

#[test]
fn a_kernels_spin_lock_needs_one_fence() {
    let bare = project("programs/bare");
    let compiler = format!(
        "riscv64-unknown-elf-gcc -O2 -g -march=rv64gc -mabi=lp64d -mcmodel=medany -ffreestanding -nostdlib \
         -Wl,--no-warn-rwx-segments,--no-relax -T {bare}/link.ld {bare}/start.S -o program"
    );
    let lock = Project::of_guest(&compiler, &["kernel_lock.c"]).options("--harts 3");
    let fence = "add __atomic_thread_fence(__ATOMIC_RELEASE) before kernel_lock.c:24";
    assert_eq!(changes(&lock.mend_quickly()), [fence]);
}

#[test]
fn cpp_in_a_header_is_mended_as_cpp() {
    let found =
        Project::of_guest(GXX, &["turn_queue.cpp", "turn_queue.h"]).mend("--runs 4", "--runs 20");
    assert_eq!(changes(&found), ["relaxed → release at turn_queue.h:23"]);
    assert!(text(&found["fixes"][0]["statement"]).starts_with("std::"));
}

#[test]
fn go_gets_sync_atomic() {
    let go = Project::of_guest(GO, &["double_checked.go"]);
    let report = go.explain("--runs 2").stdout;
    let change = "make instance an atomic.Pointer[settings] from sync/atomic";
    assert!(report.contains(change), "{report}");
    assert!(
        !report.contains("C11") && !report.contains("memory_order"),
        "{report}"
    );
    go.mend("--runs 2", "--runs 40");
}

/// The reader's `wait` comes from src/queue.c, and its caller is tests/queue.c.
const WAITER: &str = "#include <pthread.h>\n#include <stdlib.h>\n\
    struct queue { volatile long head, taken; long data[40]; };\n#include \"../src/queue.c\"\n\
    static void *write(void *p) {\nstruct queue *q = p;\nfor (int i = 0; i < 40; i++) {\nq->data[i] = 1;\n\
    __sync_synchronize();\nq->head = i + 1;\nwhile (q->taken <= i) {}\n}\nreturn p;\n}\n\
    int main(void) {\nstruct queue *q = calloc(1, sizeof *q);\npthread_t t;\npthread_create(&t, 0, write, q);\n\
    for (int i = 0; i < 40; i++) {\nwhile (!wait(q, i)) {}\nif (!*(volatile long *)&q->data[i]) return 1;\n\
    q->taken = i + 1;\n}\n}\n";

#[test]
fn a_fence_goes_where_the_access_is_written_whatever_the_statement() {
    let bodies = [
        ("\treturn q->head > i;\n", "fenced = q->head;"),
        (
            "\twhile (q->head <= i)\n\t\t;\n\treturn 1;\n",
            "\t\t;\r\n+\t__atomic_thread_fence",
        ),
        (
            "\tif (q->head > i) return 1;\n\treturn 0;\n",
            "if (({ __auto_type fenced = q->head;",
        ),
        (
            "\tlong head = q->head; return head > i;\n",
            "q->head; __atomic_thread_fence",
        ),
        (
            "\tlong head = 0;\n\tif (i >= 0)\n\t\thead = q->head;\n\treturn head > i;\n",
            "{ head = q->head; __atomic",
        ),
        (
            "\treturn __atomic_load_n(&q->head, __ATOMIC_RELAXED) > i;\n",
            "(&q->head, __ATOMIC_ACQUIRE)",
        ),
    ];
    for (number, (body, expected)) in bodies.iter().enumerate() {
        // In Latin-1, with CRLF.
        let library = format!("/* ? */\nstatic int wait(struct queue *q, long i)\n{{\n{body}}}\n");
        let mut library = library.replace('\n', "\r\n").into_bytes();
        library[3] = 0xe9;
        let optimisation = ["-O2", "-O0"][number % 2];
        let new = Project::new(
            &format!("waiter {number}"),
            &format!("{GCC} {optimisation} tests/queue.c"),
        );
        let found = (new
            .file("tests/queue.c", WAITER)
            .file("src/queue.c", library))
        .mend_quickly();
        let (patch, changes) = (text(&found["patch"]), changes(&found));
        assert!(
            patch.starts_with("--- a/src/queue.c\n") && patch.contains(expected),
            "{patch}"
        );
        assert!(
            matches!(changes[..], [one] if one.contains(" src/queue.c:")),
            "{found}"
        );
        assert_eq!(found["reorderings"][0]["earlier"]["variable"], "q->head");
    }
}

#[test]
fn a_fault_in_a_system_header_is_named() {
    let header = "#include <stdatomic.h>\nstatic inline void post(atomic_long *box, long value) {\n\
        atomic_store_explicit(box + 1, value, memory_order_relaxed);\n\
        atomic_store_explicit(box, value, memory_order_relaxed);\n}\n";
    let main = "#include <pthread.h>\n#include <box.h>\nstatic atomic_long box[2];\n\
        static void *write(void *p) {\nfor (int i = 1; i < 99; i++) post(box, i);\nreturn p;\n}\n\
        int main(void) {\npthread_t t;\npthread_create(&t, 0, write, 0);\n\
        for (long seen = 0; seen < 98;) {\nseen = box[0];\nif (box[1] < seen) return 1;\n}\n}\n";
    let new = Project::new(
        "header",
        &format!("{GCC} -isystem sysroot/usr/include main.c"),
    );
    let system = new
        .file("main.c", main)
        .file("sysroot/usr/include/box.h", header);
    let ran = system.explain("--json --runs 20 --patch fix.diff");
    let (found, later) = (ran.json(), &ran.json()["reorderings"][0]["later"]);
    assert_eq!(
        (text(&later["file"]), text(&later["library"])),
        ("main.c", "box.h:4")
    );
    assert_eq!(found["fixes"][0]["fault"], "library");
    assert!(ran.stderr.contains("fix.diff is empty"), "{ran:?}");
}

#[test]
fn a_race_in_the_standard_semaphore_is_traced_to_its_header() {
    let report = Project::of_guest(GXX, &["semaphore.cpp"])
        .explain("")
        .stdout;
    let verdict = report.split("\n\n").next().unwrap().replace('\n', " ");
    assert!(
        verdict.contains("ordinary race") && verdict.contains("are a library's, in "),
        "{report}"
    );
    assert!(
        report.contains("semaphore_base.h:") || report.contains("atomic_wait.h:"),
        "{report}"
    );
}

#[test]
fn processes_are_named() {
    let gallery = project("programs/gallery");
    let source = format!("{gallery}/shared_log_two_processes.c");
    let log = Project::new("processes", &format!("{GCC} -I {gallery} log.c"))
        .file("log.c", fs::read(source).unwrap());
    let found = log.mend_quickly();
    let pair = &found["reorderings"][0];
    let (own, other) = (&pair["earlier"]["process"], &pair["seen_by"][0]["process"]);
    assert!(
        own["id"].is_u64() && other["id"].is_u64() && own["id"] != other["id"],
        "{found}"
    );
}

#[test]
fn the_diagnosis_comes_first_and_an_interrupt_keeps_it() {
    let source = fs::read(project("tests/guests/explain/cas_lock_no_acquire.c")).unwrap();
    let long = Project::new("interrupt", &format!("{GCC} lock.c")).file("lock.c", source);
    let ran = long.shell(&format!(
        "mkfifo notes; {} --runs 1000000000 > report 2> notes & exec 3< notes; \
         while read -r line <&3; do case $line in *'testing a fix'*) break;; esac; done; \
         cp report early; kill $!; wait $!; echo $?; cat early; echo ==; cat report",
        long.command()
    ));
    let (early, report) = ran.stdout.split_once("==\n").unwrap();
    assert!(
        early.starts_with("143\n") && early.contains("overtook"),
        "{ran:?}"
    );
    assert!(
        report.contains("relaxed → acquire") && report.contains("interrupted; so far"),
        "{report}"
    );
}

/// A copy of Concurrency Kit, with one of its tests as the program.
fn ck(name: &str) -> Project {
    let table = fs::read_to_string(project("programs/ck/tests.tsv")).unwrap();
    let mut rows = table.lines().map(|it| it.split('\t').collect::<Vec<_>>());
    let arguments = rows.find(|row| row[0] == name).unwrap()[3];
    let build = format!("{} . {name} program", project("programs/ck/build"));
    let copy = Project::new(&format!("ck-{name}"), &build);
    copy.shell(&format!("cp -r '{}/.' .", make("debian/source/ck")))
        .exits(0);
    copy.options(&format!("{SYSROOT} -- {arguments}"))
}

/// Mends it inside the library, with the library's own fences.
#[track_caller]
fn mend_ck(ck: &Project, test: &str) -> Value {
    let found = ck.mend("", test);
    let is_own = |it: &Value| text(&it["change"]).starts_with("add ck_pr_fence_");
    assert!(fixes(&found).all(is_own), "{found}");
    assert!(!text(&found["patch"]).contains("regressions/"), "{found}");
    assert!(
        !found["reorderings"].to_string().contains("ck_pr.h"),
        "{found}"
    );
    found
}

#[test]
fn a_barrier_of_concurrency_kit_is_mended() {
    let found = mend_ck(&ck("barrier_centralized"), "--runs 60 --cut 300000");
    assert_eq!(
        changes(&found),
        ["add ck_pr_fence_release() before ck_barrier_centralized.c:45"]
    );
}

#[test]
#[ignore = "make check-explain"]
fn all_of_concurrency_kit_is_mended() {
    let table = fs::read_to_string(project("programs/ck/tests.tsv")).unwrap();
    for name in table
        .lines()
        .filter_map(|row| Some(row.split_once("\tbuggy")?.0))
    {
        println!(
            "{name}: {:?}",
            changes(&mend_ck(&ck(name), "--runs 200 --cut 10000000"))
        );
    }
}

#[test]
#[ignore = "make check-explain"]
fn a_sequence_lock_is_mended_for_all_its_callers() {
    let weakened = ck("sequence");
    let remove =
        "sed -i '/^ck_sequence_read_retry/,/^}/s/ck_pr_fence_load();//' include/ck_sequence.h";
    weakened.shell(remove).exits(0);
    let found = mend_ck(&weakened, "--runs 100 --cut 3000000");
    assert!(matches!(changes(&found)[..], [one] if one.contains("acquire() before ck_sequence.h")));
    assert_eq!(found["reorderings"][0]["later"]["file"], "ck_sequence.h");
}

#[test]
#[ignore = "make check-explain"]
fn once_cell_is_mended_in_its_own_file() {
    let build = format!("{} .", project("tests/guests/explain/once_cell/build"));
    let found = Project::new("once_cell", &build)
        .options(SYSROOT)
        .mend("", "--runs 300");
    assert_eq!(changes(&found), ["Relaxed → Acquire at imp_std.rs:54"]);
}

#[test]
#[ignore = "make check-explain"]
fn a_late_failure_is_mended() {
    let found = Project::of_guest(GCC, &["late_failure.c"]).mend("", "--runs 60");
    assert_eq!(changes(&found), ["relaxed → release at late_failure.c:25"]);
}

/// Mends each Linux program of a folder, and names those for which that fails.
fn mend_all(folder: &str, more: &str, test: &str) {
    let (folder, clang) = (project(folder), project("programs/cross-clang"));
    let mut failed = Vec::new();
    for entry in fs::read_dir(&folder).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let compilers = match name.rsplit_once('.') {
            Some((_, "cpp")) => vec![GXX.to_owned()],
            Some((_, "c")) if folder.ends_with("gallery") => {
                vec![GCC.to_owned(), GCC.replace("riscv64-linux-gnu-gcc", &clang)]
            }
            Some((_, "c")) if !name.starts_with("bare_") => vec![GCC.to_owned()],
            _ => Vec::new(),
        };
        for compiler in compilers {
            let case = Project::new(&name, &format!("{compiler} -I {folder} {name}"));
            let case = case.file(&name, fs::read(format!("{folder}/{name}")).unwrap());
            match std::panic::catch_unwind(|| case.mend(more, test)) {
                Ok(found) => println!("{:?}", changes(&found)),
                Err(_) => failed.push(name.clone()),
            }
        }
    }
    assert!(failed.is_empty(), "{failed:?}");
}

#[test]
#[ignore = "make check-explain"]
fn the_gallery_is_patched() {
    mend_all("programs/gallery", "--runs 100", "--runs 200");
}

#[test]
#[ignore = "make check-explain"]
fn the_bugs_that_need_directed_search_are_patched() {
    mend_all("programs/directed", "", "--runs 300 --time 30s");
}
