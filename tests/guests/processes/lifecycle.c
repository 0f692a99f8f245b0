// fork, exec, wait, signals between processes, groups, sessions and job control.
#include "child.h"
#include <pty.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>

static char self[4096];
static volatile int global = 1;

static void memory_is_copied_and_offsets_are_shared(void)
{
    int ends[2], file = memfd_create("file", 0);
    pid_t parent = getpid();
    volatile char *wiped = map_anonymous(PAGE, MAP_PRIVATE), *absent = map_anonymous(PAGE, MAP_PRIVATE);
    *wiped = *absent = 1;
    CHECK(madvise((void *)wiped, PAGE, MADV_WIPEONFORK) == 0 && madvise((void *)absent, PAGE, MADV_DONTFORK) == 0);
    CHECK(pipe(ends) == 0);
    pid_t child = CHILD({
        CHECK(reads(ends[0], "go") && global == 1 && *wiped == 0 && getppid() == parent && gettid() == getpid());
        CHECK_FAILS(msync((void *)absent, PAGE, MS_SYNC), ENOMEM);
        global = 3;
        put(file, "abc");
        _exit(7);
    });
    global = 2;
    put(ends[1], "go");
    CHECK(reap(child) == 7 && global == 2 && *wiped == 1 && lseek(file, 0, SEEK_CUR) == 3);
    CHECK_FAILS(wait(NULL), ECHILD);
}

static void vfork_lends_the_memory(void)
{
    pid_t child = vfork();
    if (child == 0) global = 5, _exit(1);
    CHECK(global == 5 && reap(child) == 1);
}

static void *fork_in_thread(void *) { return (void *)(long)reap(CHILD(_exit(gettid() == getpid() ? 4 : 1))); }
static __attribute__((noreturn)) void *rest(void *) { for (;;) pause(); }
static void *exec_in_thread(void *) { return (void *)(long)execl(self, "name", "leader", NULL); }

static void threads_do_not_survive_fork_or_exec(void)
{
    CHECK(join(spawn(fork_in_thread, 0)) == 4);
    CHECK(reap(CHILD(spawn(rest, 0), spawn(exec_in_thread, 0), rest(NULL))) == 9);
    CHECK(reap(CHILD(spawn(rest, 0), spawn(rest, 0), _exit(3))) == 3);
}

static void write_script(const char *name, const char *first_line, int mode)
{
    int fd = open(name, O_WRONLY | O_CREAT | O_TRUNC, mode);
    put(fd, first_line);
    close(fd);
}

static void ignore(int) {}

static void exec_keeps_and_drops(void)
{
    char *arguments[] = {"name", "inherited", NULL}, *environment[] = {"KEY=value", NULL}, line[5000];
    CHECK(reap(CHILD({
        CHECK(dup3(1, 50, 0) == 50 && dup3(1, 51, O_CLOEXEC) == 51);
        signal(SIGUSR1, ignore), signal(SIGUSR2, SIG_IGN);
        execve(self, arguments, environment);
    })) == 10);
    CHECK(reap(CHILD(fexecve(open(self, O_RDONLY), (char *[]){"name", "leader", NULL}, environment))) == 9);

    sprintf(line, "#!%s  two words \n", self);
    write_script("script", line, 0755), write_script("plain", line, 0644), write_script("text", "echo\n", 0755);
    CHECK(reap(CHILD(execl("./script", "dropped", "last", NULL))) == 11);
    CHECK_FAILS(execl("./plain", "plain", NULL), EACCES);
    CHECK_FAILS(execl("./text", "text", NULL), ENOEXEC);
    CHECK_FAILS(execl("./absent", "absent", NULL), ENOENT);
    CHECK_FAILS(execl(".", ".", NULL), EACCES);
    CHECK(unlink("script") == 0 && unlink("plain") == 0 && unlink("text") == 0);

    pid_t child;
    CHECK(posix_spawn(&child, self, NULL, NULL, (char *[]){"name", "leader", NULL}, environment) == 0);
    CHECK(reap(child) == 9 && posix_spawn(&child, "./absent", NULL, NULL, arguments, environment) == ENOENT);
}

static int run_after_exec(char **argv)
{
    if (strcmp(argv[1], "leader") == 0) return gettid() == getpid() ? 9 : 1;
    if (strcmp(argv[1], "two words") == 0) return strcmp(argv[2], "./script") || strcmp(argv[3], "last") ? 1 : 11;
    CHECK(fcntl(50, F_GETFD) == 0 && fcntl(51, F_GETFD) == -1 && strcmp(getenv("KEY"), "value") == 0);
    CHECK(signal(SIGUSR1, SIG_DFL) == SIG_DFL && signal(SIGUSR2, SIG_DFL) == SIG_IGN && global == 1);
    return 10;
}

static void the_parent_hears_of_each_change(void)
{
    sigset_t set;
    siginfo_t info;
    int status;
    sigemptyset(&set), sigaddset(&set, SIGCHLD), sigprocmask(SIG_BLOCK, &set, NULL);
    pid_t child = CHILD(rest(NULL));
    CHECK(waitpid(child, &status, WNOHANG) == 0 && kill(child, SIGSTOP) == 0);
    CHECK(sigwaitinfo(&set, &info) == SIGCHLD && info.si_code == CLD_STOPPED && info.si_pid == child);
    CHECK(waitpid(child, &status, WUNTRACED) == child && WIFSTOPPED(status) && WSTOPSIG(status) == SIGSTOP);
    CHECK(kill(child, SIGCONT) == 0 && waitpid(child, &status, WCONTINUED) == child && WIFCONTINUED(status));
    CHECK(kill(child, SIGTERM) == 0 && waitid(P_PID, child, &info, WEXITED | WNOWAIT) == 0);
    CHECK(info.si_code == CLD_KILLED && info.si_status == SIGTERM && kill(child, 0) == 0 && reap(child) == -SIGTERM);
    CHECK_FAILS(kill(child, 0), ESRCH);
    sigprocmask(SIG_UNBLOCK, &set, NULL);

    signal(SIGCHLD, SIG_IGN);
    CHILD();
    CHECK_FAILS(wait(NULL), ECHILD);
    signal(SIGCHLD, SIG_DFL);
    CHECK(reap(CHILD(setrlimit(RLIMIT_CORE, &(struct rlimit){}), abort())) == -SIGABRT);
}

static void pidfds(void)
{
    siginfo_t info;
    pid_t child = CHILD(rest(NULL));
    int fd = syscall(SYS_pidfd_open, child, 0);
    CHECK(polls(fd, POLLIN, 0) == 0 && syscall(SYS_pidfd_send_signal, fd, SIGKILL, NULL, 0) == 0);
    CHECK(polls(fd, POLLIN, -1) & POLLIN && waitid(P_PIDFD, fd, &info, WEXITED) == 0 && info.si_pid == child);
    CHECK_FAILS(syscall(SYS_pidfd_send_signal, fd, SIGKILL, NULL, 0), ESRCH);
    CHECK(syscall(SYS_pidfd_send_signal, open("/proc/self", O_DIRECTORY), 0, NULL, 0) == 0);
}

static void groups_sessions_and_orphans(void)
{
    pid_t first = CHILD(rest(NULL)), second = CHILD(rest(NULL));
    CHECK(setpgid(first, 0) == 0 && setpgid(second, first) == 0 && getpgid(second) == first);
    CHECK(kill(-first, SIGKILL) == 0 && waitpid(-first, NULL, 0) > 0 && waitpid(-first, NULL, 0) > 0);
    CHECK(reap(CHILD(CHECK(setsid() == getpid() && getsid(0) == getpid()); CHECK_FAILS(setsid(), EPERM))) == 0);

    int status;
    CHECK(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    pid_t top = getpid();
    CHECK(reap(CHILD(CHILD(while (getppid() != top) usleep(100); _exit(6)))) == 0);
    CHECK(wait(&status) > 0 && WEXITSTATUS(status) == 6);
}

static void a_background_job_stops_when_it_reads_its_terminal(void)
{
    int master, slave, status;
    CHECK(openpty(&master, &slave, NULL, NULL, NULL) == 0);
    CHECK(tcflow(slave, TCOOFF) == 0 && polls(slave, POLLOUT, 0) == 0);
    CHECK(tcflow(slave, TCOON) == 0 && polls(slave, POLLOUT, 0) == POLLOUT);
    put(master, "typed\n");
    CHECK(reap(CHILD({
        CHECK(setsid() > 0 && ioctl(slave, TIOCSCTTY, 0) == 0 && tcgetpgrp(slave) == getpid());
        signal(SIGTTIN, SIG_DFL), signal(SIGINT, SIG_DFL);
        pid_t job = CHILD(setpgid(0, 0); CHECK(reads(slave, "typed\n")); put(master, "\3"); rest(NULL));
        CHECK(waitpid(job, &status, WUNTRACED) == job && WSTOPSIG(status) == SIGTTIN);
        CHECK(tcsetpgrp(slave, job) == 0 && kill(job, SIGCONT) == 0 && reap(job) == -SIGINT);
    })) == 0);
}

static void each_process_has_its_part_of_proc(void)
{
    char path[64], text[4096] = "", expected[64];
    pid_t child = CHILD(rest(NULL));
    sprintf(path, "/proc/%d/status", child), sprintf(expected, "PPid:\t%d\n", getpid());
    CHECK(read(open(path, O_RDONLY), text, sizeof text - 1) > 0 && strstr(text, expected));
    sprintf(path, "/proc/%d/exe", child);
    CHECK(readlink(path, text, sizeof text) == (long)strlen(self));
    CHECK(kill(child, SIGKILL) == 0 && reap(child) == -SIGKILL);
    CHECK_FAILS(readlink(path, text, sizeof text), ENOENT);
}

int main(int argc, char **argv)
{
    if (argc > 1) return run_after_exec(argv);
    CHECK(readlink("/proc/self/exe", self, sizeof self - 1) > 0);
    memory_is_copied_and_offsets_are_shared();
    vfork_lends_the_memory();
    threads_do_not_survive_fork_or_exec();
    exec_keeps_and_drops();
    the_parent_hears_of_each_change();
    pidfds();
    groups_sessions_and_orphans();
    a_background_job_stops_when_it_reads_its_terminal();
    each_process_has_its_part_of_proc();
    puts("done");
}
