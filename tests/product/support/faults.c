/* Makes the disk fail under a process that is started with this library in LD_PRELOAD.
 * faults.rs describes the variables. */

#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static atomic_long calls_seen;

static int is_below_fault_path(int descriptor) {
    char link[64];
    char path[4096];
    snprintf(link, sizeof link, "/proc/self/fd/%d", descriptor);
    ssize_t length = readlink(link, path, sizeof path - 1);
    if (length < 0) {
        return 0;
    }
    path[length] = '\0';
    const char *start = getenv("FAULT_PATH");
    return strncmp(path, start, strlen(start)) == 0;
}

static int fails(const char *call, int descriptor) {
    if (strcmp(call, getenv("FAULT_CALL")) != 0 || !is_below_fault_path(descriptor)) {
        return 0;
    }
    const char *trigger = getenv("FAULT_TRIGGER");
    if (trigger != NULL) {
        if (access(trigger, F_OK) != 0) {
            return 0;
        }
    } else if (atomic_fetch_add(&calls_seen, 1) != atol(getenv("FAULT_AFTER"))) {
        return 0;
    }
    if (getenv("FAULT_KILLS") != NULL) {
        kill(getpid(), SIGKILL);
    }
    /* The file shows that the fault was reached. */
    close(creat(getenv("FAULT_SIGN"), 0600));
    errno = EIO;
    return 1;
}

ssize_t read(int descriptor, void *buffer, size_t count) {
    ssize_t (*real)(int, void *, size_t) = dlsym(RTLD_NEXT, "read");
    return fails("read", descriptor) ? -1 : real(descriptor, buffer, count);
}

ssize_t pread64(int descriptor, void *buffer, size_t count, off64_t offset) {
    ssize_t (*real)(int, void *, size_t, off64_t) = dlsym(RTLD_NEXT, "pread64");
    return fails("read", descriptor) ? -1 : real(descriptor, buffer, count, offset);
}

int fsync(int descriptor) {
    int (*real)(int) = dlsym(RTLD_NEXT, "fsync");
    return fails("flush", descriptor) ? -1 : real(descriptor);
}

int fdatasync(int descriptor) {
    int (*real)(int) = dlsym(RTLD_NEXT, "fdatasync");
    return fails("flush", descriptor) ? -1 : real(descriptor);
}
