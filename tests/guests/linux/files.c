// Files, links and directories, in a fresh directory under $TMPDIR that is removed at the end.
#include "check.h"
#include <dirent.h>
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/uio.h>

enum { THREADS = 3, LINES = 10 };

static long size_of(const char *path)
{
    struct stat status;
    CHECK(stat(path, &status) == 0 && S_ISREG(status.st_mode));
    return status.st_size;
}

static void descriptors(void)
{
    char text[32] = "";
    int file = open("data", O_RDWR | O_CREAT | O_EXCL, 0600);
    CHECK(file >= 0);
    CHECK_FAILS(open("data", O_RDWR | O_CREAT | O_EXCL, 0600), EEXIST);
    CHECK(writev(file, (struct iovec[]){ { "hello, ", 7 }, { "world", 5 } }, 2) == 12);
    CHECK(pwrite(file, "W", 1, 7) == 1 && lseek(file, 0, SEEK_CUR) == 12);

    int copy = dup(file);
    CHECK(lseek(copy, -5, SEEK_END) == 7 && read(file, text, sizeof text) == 5 && read(copy, text, 1) == 0);
    printf("a duplicate shares the offset: %s\n", text);

    CHECK(ftruncate(file, 5000) == 0 && fsync(file) == 0);
    char *mapped = mmap(NULL, 5000, PROT_READ | PROT_WRITE, MAP_PRIVATE, file, 0);
    CHECK(mapped != MAP_FAILED && mapped[4999] == 0);
    mapped[0] = 'J';
    CHECK(pread(file, text, 13, 0) == 13);
    printf("private mapping: %s; file of %ld bytes: %s\n", mapped, size_of("data"), text);
    CHECK(munmap(mapped, 5000) == 0 && close(copy) == 0);
    CHECK_FAILS(close(copy), EBADF);

    CHECK(unlink("data") == 0);
    CHECK_FAILS(access("data", F_OK), ENOENT);
    CHECK(pread(file, text, 5, 0) == 5 && close(file) == 0);
    printf("still readable after unlink: %.5s\n", text);
}

static void *append_lines(void *argument)
{
    int file = open("log", O_WRONLY | O_CREAT | O_APPEND, 0600);
    CHECK(file >= 0);
    for (int i = 0; i < LINES; i++) CHECK(write(file, (char[]){ '1' + (long)argument, '\n' }, 2) == 2);
    CHECK(close(file) == 0);
    return NULL;
}

static void streams(void)
{
    run_threads(append_lines, THREADS);
    FILE *log = fopen("log", "r+");
    CHECK(log);
    int lines = 0, sum = 0;
    for (int number; fscanf(log, "%d", &number) == 1; lines++) sum += number;
    CHECK(fprintf(log, "total %d\n", sum) > 0 && fclose(log) == 0);
    printf("%d appended lines sum to %d, in %ld bytes\n", lines, sum, size_of("log"));
}

static void directories(void)
{
    char target[32] = "";
    CHECK(mkdir("sub", 0700) == 0 && mkdir("sub/inner", 0700) == 0);
    CHECK(rename("log", "sub/moved") == 0 && symlink("moved", "sub/link") == 0);
    CHECK(readlink("sub/link", target, sizeof target) == 5);
    printf("link to %s, of %ld bytes\n", target, size_of("sub/inner/../link"));
    CHECK_FAILS(rmdir("sub"), ENOTEMPTY);
    CHECK_FAILS(open("sub", O_WRONLY), EISDIR);
    CHECK_FAILS(open("sub/moved/below", O_RDONLY), ENOTDIR);

    struct dirent **entries;
    int count = scandir("sub", &entries, NULL, alphasort), directory = open("sub", O_RDONLY | O_DIRECTORY);
    CHECK(count >= 0 && directory >= 0);
    for (int i = 0; i < count; i++) {
        const char *name = entries[i]->d_name;
        if (name[0] == '.') continue;
        struct stat status;
        CHECK(fstatat(directory, name, &status, AT_SYMLINK_NOFOLLOW) == 0);
        printf("%s is a %s\n", name, S_ISDIR(status.st_mode) ? "directory" : S_ISLNK(status.st_mode) ? "link" : "file");
        CHECK(unlinkat(directory, name, S_ISDIR(status.st_mode) ? AT_REMOVEDIR : 0) == 0);
    }
    CHECK(close(directory) == 0 && rmdir("sub") == 0);
}

int main(void)
{
    char name[] = "rvwmo-files-XXXXXX", here[4096];
    const char *parent = getenv("TMPDIR");
    CHECK(chdir(parent ? parent : "/tmp") == 0 && mkdtemp(name) && chdir(name) == 0);
    CHECK(getcwd(here, sizeof here) && strcmp(strrchr(here, '/') + 1, name) == 0);
    descriptors();
    streams();
    directories();
    CHECK(chdir("..") == 0 && rmdir(name) == 0);
    return 0;
}
