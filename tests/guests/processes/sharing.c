// Memory, locks and queues that processes share.
#include "child.h"
#include <semaphore.h>
#include <sys/file.h>
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>
#include <sys/stat.h>

enum { ROUNDS = 10 };

struct shared {
    pthread_mutex_t mutex;
    sem_t ping, pong;
    long count;
};

static void play(struct shared *shared, int first)
{
    for (int i = 0; i < ROUNDS; i++) {
        CHECK(first ? sem_post(&shared->ping) == 0 : sem_wait(&shared->ping) == 0);
        CHECK(pthread_mutex_lock(&shared->mutex) == 0);
        shared->count++;
        CHECK(pthread_mutex_unlock(&shared->mutex) == 0);
        CHECK(first ? sem_wait(&shared->pong) == 0 : sem_post(&shared->pong) == 0);
    }
}

// The child uses the second view, so futexes must meet whatever their addresses.
static void locks_work_across(struct shared *view, struct shared *second)
{
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
    pthread_mutexattr_setrobust(&attributes, PTHREAD_MUTEX_ROBUST);
    CHECK(view != second && second != MAP_FAILED && pthread_mutex_init(&view->mutex, &attributes) == 0);
    CHECK(sem_init(&view->ping, 1, 0) == 0 && sem_init(&view->pong, 1, 0) == 0);
    pid_t child = CHILD({
        play(second, 0);
        CHECK(sem_wait(&second->ping) == 0 && pthread_mutex_lock(&second->mutex) == 0 && sem_post(&second->pong) == 0);
        raise(SIGKILL);
    });
    play(view, 1);
    CHECK(sem_post(&view->ping) == 0 && sem_wait(&view->pong) == 0 && pthread_mutex_lock(&view->mutex) == EOWNERDEAD);
    CHECK(view->count == 2 * ROUNDS && reap(child) == -SIGKILL);
    CHECK(pthread_mutex_consistent(&view->mutex) == 0 && pthread_mutex_unlock(&view->mutex) == 0);
}

static void *map(int fd) { return mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0); }

static void share_file(int fd)
{
    struct shared copy;
    CHECK(ftruncate(fd, PAGE) == 0);
    locks_work_across(map(fd), map(fd));
    CHECK(pread(fd, &copy, sizeof copy, 0) == sizeof copy && copy.count == 2 * ROUNDS);
}

static void each_kind_of_shared_memory(void)
{
    char name[32];
    void *anonymous = map_anonymous(PAGE, MAP_SHARED);
    locks_work_across(anonymous, mremap(anonymous, 0, PAGE, MREMAP_MAYMOVE));
    share_file(memfd_create("shared", 0));
    share_file(open("file", O_RDWR | O_CREAT | O_TRUNC, 0600));
    sprintf(name, "/rvwmo-emu-test-%d", getpid());
    int fd = shm_open(name, O_RDWR | O_CREAT, 0600);
    CHECK(shm_unlink(name) == 0);
    share_file(fd);

    struct shmid_ds status;
    int id = shmget(IPC_PRIVATE, PAGE, 0600);
    void *first = shmat(id, NULL, 0), *second = shmat(id, NULL, 0);
    CHECK(shmctl(id, IPC_RMID, NULL) == 0);
    locks_work_across(first, second);
    CHECK(shmdt(second) == 0 && shmctl(id, IPC_STAT, &status) == 0 && status.shm_nattch == 1 && shmdt(first) == 0);
    CHECK_FAILS(shmctl(id, IPC_STAT, &status), EINVAL);
}

static void system_v_semaphores_and_queues(void)
{
    struct { long type; char text[8]; } message;
    int set = semget(IPC_PRIVATE, 2, 0600), queue = msgget(IPC_PRIVATE, 0600);
    CHECK_FAILS(semop(set, &(struct sembuf){0, -1, IPC_NOWAIT}, 1), EAGAIN);
    pid_t child = CHILD({
        CHECK(semop(set, (struct sembuf[]){{0, 1, 0}, {1, 5, SEM_UNDO}}, 2) == 0);
        CHECK(msgrcv(queue, &message, 8, 2, 0) == 4 && strcmp(message.text, "two") == 0);
    });
    CHECK(semop(set, &(struct sembuf){0, -1, 0}, 1) == 0 && semctl(set, 1, GETVAL) == 5);
    CHECK(msgsnd(queue, &(typeof(message)){1, "one"}, 4, 0) == 0 && msgsnd(queue, &(typeof(message)){2, "two"}, 4, 0) == 0);
    CHECK(reap(child) == 0 && semctl(set, 1, GETVAL) == 0 && msgrcv(queue, &message, 8, 0, 0) == 4 && message.type == 1);
    CHECK(semctl(set, 0, IPC_RMID) == 0 && msgctl(queue, IPC_RMID, NULL) == 0);
}

static void file_locks(void)
{
    int fd = open("file", O_RDWR), ends[2];
    struct flock range = {.l_type = F_WRLCK, .l_start = 10, .l_len = 10};
    CHECK(pipe(ends) == 0 && flock(fd, LOCK_EX) == 0 && fcntl(fd, F_SETLK, &range) == 0);
    pid_t child = CHILD({
        int own = open("file", O_RDWR);
        struct flock holder = range;
        CHECK_FAILS(flock(own, LOCK_SH | LOCK_NB), EAGAIN);
        CHECK(fcntl(own, F_GETLK, &holder) == 0 && holder.l_pid == getppid() && holder.l_len == 10);
        CHECK(fcntl(own, F_SETLK, &(struct flock){.l_type = F_WRLCK, .l_len = 10}) == 0);
        put(ends[1], "seen");
        CHECK(fcntl(own, F_SETLKW, &range) == 0 && flock(own, LOCK_EX) == 0);
    });
    CHECK(reads(ends[0], "seen") && flock(fd, LOCK_UN) == 0 && close(fd) == 0 && reap(child) == 0 && unlink("file") == 0);
}

static void fifos(void)
{
    CHECK(mkfifo("fifo", 0600) == 0);
    CHECK_FAILS(open("fifo", O_WRONLY | O_NONBLOCK), ENXIO);
    pid_t child = CHILD(put(open("fifo", O_WRONLY), "through"));
    int fd = open("fifo", O_RDONLY);
    CHECK(reads(fd, "through") && reads(fd, "") && reap(child) == 0 && unlink("fifo") == 0);
}

int main(void)
{
    each_kind_of_shared_memory();
    system_v_semaphores_and_queues();
    file_locks();
    fifos();
    puts("done");
}
