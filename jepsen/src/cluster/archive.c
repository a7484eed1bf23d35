// A library that is preloaded into a node to make its archive directory slow or failing.
//
// While the file ARCHIVE_FAULT_FILE exists, it holds two numbers: the milliseconds for which each
// call on the archive waits, and the percentage of calls that then fail. Each call that is affected
// adds a byte to ARCHIVE_HITS_FILE.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <sys/syscall.h>
#include <unistd.h>

static int open_directly(const char *path, int flags, int mode) {
    return syscall(SYS_openat, AT_FDCWD, path, flags, mode);
}

// Waits if the archive is slow. Returns whether the call must fail, and sets errno if so.
static int fails(const char *path) {
    if (strncmp(path, "/archive/", strlen("/archive/")) != 0) return 0;
    const char *fault_path = getenv("ARCHIVE_FAULT_FILE");
    int fault = open_directly(fault_path, O_RDONLY | O_CLOEXEC, 0);
    if (fault < 0) return 0;
    char text[32] = {0};
    unsigned millis = 0, percent = 0, dice = 0;
    if (read(fault, text, sizeof text - 1) > 0) sscanf(text, "%u %u", &millis, &percent);
    close(fault);

    int is_failing = getrandom(&dice, sizeof dice, 0) > 0 && dice % 100 < percent;
    if (is_failing || millis > 0) {
        int flags = O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC;
        int hits = open_directly(getenv("ARCHIVE_HITS_FILE"), flags, 0644);
        if (write(hits, ".", 1) < 0) perror("archive.c");
        close(hits);
    }
    for (unsigned waited = 0; waited < millis && access(fault_path, F_OK) == 0; waited += 20) {
        usleep(20000);
    }
    if (is_failing) errno = EIO;
    return is_failing;
}

// An upload opens its directory to sync it after the rename, so it can also fail when the segment
// is already in place.
int open64(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int mode = (flags & O_CREAT) || (flags & O_TMPFILE) == O_TMPFILE ? va_arg(rest, int) : 0;
    va_end(rest);
    return fails(path) ? -1 : open_directly(path, flags, mode);
}

int rename(const char *from, const char *to) {
    return fails(to) ? -1 : syscall(SYS_renameat2, AT_FDCWD, from, AT_FDCWD, to, 0);
}

int unlink(const char *path) { return fails(path) ? -1 : syscall(SYS_unlinkat, AT_FDCWD, path, 0); }
