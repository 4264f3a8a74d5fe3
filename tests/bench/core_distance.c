// Prints the nanoseconds that one core takes to see what another has written.
#include <pthread.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <unistd.h>

enum { SETTLING_MICROSECONDS = 2000, COUNTING_MICROSECONDS = 5000 };

// The two threads take turns to count. One writes the odd numbers, and the other the even ones.
static atomic_long count;

static void* count_in_turn(void* first) {
    for (long own = (long)first; true; own += 2) {
        while (count != own - 1) {
        }
        count = own;
    }
    return NULL;
}

int main(void) {
    for (long first = 1; first <= 2; first++) {
        pthread_t thread;
        if (pthread_create(&thread, NULL, count_in_turn, (void*)first) != 0) {
            fputs("cannot start a thread\n", stderr);
            return 1;
        }
    }
    usleep(SETTLING_MICROSECONDS);
    long before = count;
    usleep(COUNTING_MICROSECONDS);
    printf("%f\n", 1e3 * COUNTING_MICROSECONDS / (count - before + 1));
    return 0;
}
