// A library that is preloaded into a node to record how much of each file has been synced. The
// length is kept in an extended attribute, so it survives a rename and is deleted with the file.

#define _GNU_SOURCE
#include <pthread.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <unistd.h>

static pthread_mutex_t noting = PTHREAD_MUTEX_INITIALIZER;

static int sync_and_note(long call, int fd) {
    struct stat before;
    if (fstat(fd, &before) < 0) return -1;
    // Widens the window in which an early acknowledgement would be lost.
    const char *slow = getenv("SLOW_DISK_FILE");
    usleep(slow && access(slow, F_OK) == 0 ? 50000 : 1000);
    if (syscall(call, fd) < 0) return -1;
    if (!S_ISREG(before.st_mode)) return 0;

    uint64_t noted = 0, synced = before.st_size;
    pthread_mutex_lock(&noting);
    fgetxattr(fd, "user.synced", &noted, sizeof noted);
    int result = synced > noted ? fsetxattr(fd, "user.synced", &synced, sizeof synced, 0) : 0;
    pthread_mutex_unlock(&noting);
    return result;
}

// The Raft log overwrites its files from start to end. So a write makes everything from its offset on
// count as unsynced.
ssize_t pwrite64(int fd, const void *bytes, size_t count, off64_t offset) {
    uint64_t noted = 0, synced = offset;
    pthread_mutex_lock(&noting);
    fgetxattr(fd, "user.synced", &noted, sizeof noted);
    int result = synced < noted ? fsetxattr(fd, "user.synced", &synced, sizeof synced, 0) : 0;
    pthread_mutex_unlock(&noting);
    return result < 0 ? -1 : syscall(SYS_pwrite64, fd, bytes, count, offset);
}

int fsync(int fd) { return sync_and_note(SYS_fsync, fd); }

int fdatasync(int fd) { return sync_and_note(SYS_fdatasync, fd); }
