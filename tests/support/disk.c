/* Preloaded into a server under test, this lets files in $FAULTY_DISK decide how its syncs go. See disk.py. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <unistd.h>

static int open_switch(const char *name, int flags) {
    char path[4096];
    snprintf(path, sizeof path, "%s/%s", getenv("FAULTY_DISK"), name);
    return open(path, flags);
}

static int is_on(const char *name) {
    int file = open_switch(name, O_RDONLY);
    return file >= 0 && close(file) == 0;
}

static int fails(void) {
    int tally = open_switch("syncs", O_WRONLY | O_APPEND);
    if (write(tally, ".", 1) < 0 || close(tally) < 0) abort();
    for (; is_on("stalled"); usleep(1000)) {
        char path[4096];
        snprintf(path, sizeof path, "%s/pass", getenv("FAULTY_DISK"));
        if (unlink(path) == 0) break;
    }
    if (!is_on("failing")) return 0;
    errno = EIO;
    return 1;
}

int fsync(int file) { return fails() ? -1 : syscall(SYS_fsync, file); }

int fdatasync(int file) { return fails() ? -1 : syscall(SYS_fdatasync, file); }

int sync_file_range(int file, off_t from, off_t count, unsigned flags) {
    return fails() ? -1 : syscall(SYS_sync_file_range, file, from, count, flags);
}
