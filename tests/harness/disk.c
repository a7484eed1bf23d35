// A library that is preloaded into a node. It records how much of each file has been synced, and
// makes syncs fail or stall on request.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

// Whether a fault applies to this path. The variable names a symbolic link, whose target the test
// sets to a substring of the affected paths.
static int matches(const char *variable, const char *path) {
    char part[PATH_MAX] = {0};
    return readlink(getenv(variable), part, sizeof part - 1) > 0 && strstr(path, part);
}

static int note(const char *event, long long offset, const struct stat *file) {
    int journal = open(getenv("DISK_JOURNAL"), O_WRONLY | O_APPEND | O_CREAT, 0600);
    dprintf(journal, "%s %lld %llu\n", event, offset, (unsigned long long)file->st_ino);
    return close(journal);
}

static int sync_and_note(long call, int fd) {
    char link[64], path[PATH_MAX] = {0};
    struct stat before;
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    if (readlink(link, path, sizeof path - 1) < 0 || fstat(fd, &before) < 0) return -1;
    if (matches("DISK_FAULT", path)) {
        errno = EIO;
        return -1;
    }
    while (matches("DISK_STALL", path)) usleep(10000);
    // Widens the window in which an early acknowledgement would be lost.
    usleep(2000);
    if (syscall(call, fd) < 0) return -1;
    return note("synced", before.st_size, &before);
}

// The Raft log overwrites its files from start to end. So a write makes everything from its offset on
// count as unsynced.
ssize_t pwrite64(int fd, const void *bytes, size_t count, off64_t offset) {
    struct stat file;
    if (fstat(fd, &file) < 0 || note("written", offset, &file) < 0) return -1;
    return syscall(SYS_pwrite64, fd, bytes, count, offset);
}

int fsync(int fd) { return sync_and_note(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_and_note(SYS_fdatasync, fd); }
