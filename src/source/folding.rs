//! Backtraces without the frames that every test has.

/// How the functions of test harnesses start, and those that start a program or a thread.
const PLUMBING: [&str; 24] = [
    "test::",
    "std::rt::",
    "std::panic::catch_unwind",
    "std::panicking::catch_unwind",
    "std::panicking::try",
    "std::sys::backtrace::__rust_begin",
    "std::sys::thread::unix::Thread>::new",
    "std::sys::pal::unix::thread::Thread::new",
    "std::thread::lifecycle::spawn_unchecked",
    "core::ops::function::",
    "__rust_try",
    "testing::",
    "testing.",
    "Catch::",
    "doctest::",
    "runtime.goexit",
    "runtime.main",
    "std::thread::_State_impl",
    "execute_native_thread_routine",
    "__libc_start",
    "_start",
    "start_thread",
    "__thread_start",
    "__clone",
];

/// Fewer frames than this are not worth folding.
const LEAST_FOLDED: usize = 3;

/// Puts one line for each stretch of a harness's frames. The innermost frame always stays.
pub fn fold_frames(frames: Vec<String>) -> Vec<String> {
    let is_plumbing = |frame: &String| {
        // A C++ template's name starts with its return type.
        let name = ["<", "void ", "bool "]
            .iter()
            .fold(&**frame, |name, it| name.trim_start_matches(it));
        PLUMBING.iter().any(|it| name.starts_with(it))
    };
    let (innermost, callers) = frames.split_at(frames.len().min(1));
    let mut folded = innermost.to_vec();
    for stretch in callers.chunk_by(|a, b| is_plumbing(a) == is_plumbing(b)) {
        match is_plumbing(&stretch[0]) && stretch.len() >= LEAST_FOLDED {
            true => folded.push(format!(
                "... {} frames of the harness or runtime",
                stretch.len()
            )),
            false => folded.extend_from_slice(stretch),
        }
    }
    folded
}

#[cfg(test)]
mod tests {
    use super::*;

    fn folded(frames: &str) -> String {
        fold_frames(frames.split('|').map(String::from).collect()).join("|")
    }

    #[test]
    fn stretches_of_a_harness_fold_but_the_innermost_frame_and_the_users_stay() {
        assert_eq!(
            folded(
                "testing::Wait|Ring::pop|void testing::Handle<T>|testing::Run|<test::Task>::run|main"
            ),
            "testing::Wait|Ring::pop|... 3 frames of the harness or runtime|main"
        );
        for kept in [
            "",
            "pop|main|__libc_start_main|_start",
            "a|tests::b|tests::c|tests::d",
        ] {
            assert_eq!(folded(kept), kept);
        }
    }
}
