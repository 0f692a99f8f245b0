//! The names and messages by which runtime libraries are known.
//!
//! libatomic is not among them: it carries out the user's own atomics.

/// Names, or how they start.
#[derive(Clone, Copy)]
pub struct Words(&'static [&'static str]);

impl Words {
    pub fn iter(self) -> impl Iterator<Item = &'static str> {
        self.0.iter().copied()
    }

    pub fn contains(self, name: &str) -> bool {
        self.iter().any(|word| word == name)
    }

    /// Whether `name` starts with one of them.
    pub fn start(self, name: &str) -> bool {
        self.iter().any(|word| name.starts_with(word))
    }
}

/// Patterns for the file names of shared libraries.
pub const LIBRARIES: Words = Words(&[
    "libc.so*",
    "libc-2.*.so",
    "libpthread.so*",
    "libpthread-2.*.so",
    "librt.so*",
    "libdl.so*",
    "ld-linux-*",
    "ld-2.*.so",
    "ld-musl-*",
    "libstdc++.so*",
    "libgcc_s.so*",
    "libgomp.so*",
]);

/// How the names start of the functions with atomics that libstdc++, libgcc and libgomp keep out
/// of their headers. A static program holds them among its own code.
pub const GCC_RUNTIME: Words = Words(&[
    "__cxa_",
    "_Unwind_",
    "__register_frame",
    "__deregister_frame",
    "__emutls_",
    "_ZL23__gxx_exception_cleanup",
    "_ZL32__gxx_dependent_exception_cleanup",
    "_ZNSt15__exception_ptr",
    "_ZSt17rethrow_exception",
    "_ZSt13set_terminate",
    "_ZSt14set_unexpected",
    "_ZSt15set_new_handler",
    "_ZNSt6locale",
    "_ZNKSt6locale",
    "_ZNSt8ios_base",
    "_ZNSt3pmr20set_default_resource",
    "GOMP_",
    "gomp_",
]);

/// How the names start of the functions of Go's runtime.
pub const GO_RUNTIME: Words = Words(&["runtime.", "runtime/", "internal/", "sync.", "sync/"]);

/// How names start that only glibc uses. Its assertions hold them as text too.
pub const GLIBC_PRIVATE: Words = Words(&[
    "__libc_",
    "_dl_",
    "_IO_",
    "_nl_",
    "__nptl_",
    "__pthread_",
    "___pthread_",
    "__gconv_",
    "__new_sem_",
    "___sem_",
    "__lll_",
    // A thread's first and last functions, which no call names.
    "__thread_start",
    "__malloc_arena_",
    "__res_thread_",
    "__rpc_thread_",
]);

/// glibc's functions that share memory but have no alias with a reserved name.
pub const GLIBC_PUBLIC: Words = Words(&[
    "abort",
    "clearerr",
    "feof",
    "ferror",
    "fgetws",
    "fputc",
    "fputwc",
    "fputws",
    "freopen",
    "freopen64",
    "fseek",
    "fwide",
    "getchar",
    "getwchar",
    "perror",
    "putchar",
    "putwc",
    "putwchar",
    "rewind",
    "ungetwc",
]);

/// What a program may define for glibc to call in place of its own.
pub const ALLOCATOR: Words = Words(&[
    "malloc",
    "free",
    "cfree",
    "calloc",
    "realloc",
    "reallocarray",
    "memalign",
    "aligned_alloc",
    "posix_memalign",
    "valloc",
    "pvalloc",
    "malloc_usable_size",
]);

/// A function of glibc's allocator.
pub const GLIBC_ALLOCATOR: &str = "_int_malloc";

/// Messages of glibc's allocator.
pub const GLIBC_ALLOCATOR_MESSAGES: [&str; 5] = [
    "double free or corruption (fasttop)",
    "free(): double free detected in tcache 2",
    "malloc(): memory corruption (fast)",
    "malloc(): unaligned tcache chunk detected",
    "realloc(): invalid old size",
];

/// The message of every glibc function that waits on a futex or wakes one.
pub const GLIBC_FUTEX_MESSAGE: &str = "The futex facility returned an unexpected error code";

/// Texts of OpenSBI's, of which any build has at least two.
pub const OPENSBI_TEXTS: [&str; 5] = [
    "OpenSBI ",
    "Boot HART ID",
    "init_coldboot",
    "trap handler failed",
    "opensbi,domain",
];
