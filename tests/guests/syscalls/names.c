// Paths at their edges: trailing slashes, dots, link loops, and directories that move while open.
#include "../linux/check.h"
#include <fcntl.h>
#include <sys/stat.h>

int main(void)
{
    struct stat status;
    CHECK(mkdir("top/", 0777) == 0 && symlink("top", "link") == 0 && symlink("loop", "loop") == 0);
    CHECK_FAILS(mkdir("top/.", 0777), EEXIST);
    CHECK_FAILS(open("loop", O_RDONLY), ELOOP);
    CHECK_FAILS(rmdir("top/."), EINVAL);
    CHECK_FAILS(rmdir("link/"), ENOTDIR);
    CHECK_FAILS(rename("top/.", "other"), EBUSY);
    CHECK_FAILS(rename("top", "top/inside"), EINVAL);
    CHECK(lstat("link/", &status) == 0 && S_ISDIR(status.st_mode));

    int top = open("link", O_RDONLY | O_DIRECTORY);
    int file = openat(top, "file", O_RDWR | O_CREAT, 0600);
    CHECK(write(file, "text", 4) == 4 && symlinkat("file/", top, "slash") == 0);
    CHECK(rename("top", "moved") == 0);
    CHECK_FAILS(fstatat(top, "slash", &status, 0), ENOTDIR);
    CHECK_FAILS(openat(top, "file/..", O_RDONLY), ENOTDIR);
    CHECK(linkat(top, "file", AT_FDCWD, "second", 0) == 0 && unlinkat(top, "file", 0) == 0);
    CHECK(stat("second", &status) == 0 && status.st_size == 4 && status.st_nlink == 1);
    CHECK(unlink("second") == 0 && fstat(file, &status) == 0 && status.st_size == 4 && status.st_nlink == 0);
    CHECK(unlinkat(top, "slash", 0) == 0 && rmdir("moved/") == 0 && unlink("link") == 0 && unlink("loop") == 0);
    puts("names are as Linux has them");
}
