// Makes the system calls of a plan, one after another, and prints the seconds that they took.
// Each line of the plan on stdin is: CALL SLOT OFFSET LENGTH PATH. A slot stands for a descriptor.
#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

enum { MOST_CALLS = 1 << 20, MOST_SLOTS = 1 << 16, LONGEST_READ = 64 << 20 };

struct call {
    char kind;
    int slot;
    long offset;
    long length;
    char* path;
};

static struct call calls[MOST_CALLS];
static int descriptors[MOST_SLOTS];
// Each read goes to the next part of the buffer, since a job keeps what it reads.
_Alignas(4096) static char buffer[2 * LONGEST_READ];
static long filled;

static char* room_for(long length) {
    char* start = buffer + filled;
    filled = (filled + length) % LONGEST_READ;
    return start;
}

static long make(const struct call* call) {
    struct stat status;
    int* descriptor = &descriptors[call->slot];
    switch (call->kind) {
        case 'a': return access(call->path, R_OK);
        case 's': return lstat(call->path, &status);
        case 'o': return *descriptor = open(call->path, O_RDONLY);
        case 'f': return fstat(*descriptor, &status);
        case 'r': return pread(*descriptor, room_for(call->length), call->length, call->offset);
        case 'l': return getdents64(*descriptor, buffer, call->length);
        case 'c': return close(*descriptor);
        default: return -1;
    }
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

int main(void) {
    struct call* end = calls;
    while (end < calls + MOST_CALLS &&
           scanf(" %c %d %ld %ld %m[^\n]", &end->kind, &end->slot, &end->offset, &end->length, &end->path) == 5) {
        end++;
    }
    // Huge pages are the cheapest to fill. Without them the limit is only higher.
    madvise(buffer, sizeof buffer, MADV_HUGEPAGE);
    double start = now();
    for (struct call* call = calls; call < end; call++) {
        if (make(call) < 0) {
            perror(call->path);
            return 1;
        }
    }
    printf("%f\n", now() - start);
    return 0;
}
