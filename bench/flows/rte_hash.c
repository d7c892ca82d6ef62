// DPDK's lock-free rte_hash, doing the look-ups of tables.rs: `rte_hash FLOWS Small|Huge SECONDS`.
// For each line of input it takes a turn, and prints its look-ups a second.

#define _GNU_SOURCE
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#include <rte_eal.h>
#include <rte_hash.h>
#include <rte_hash_crc.h>
#include <rte_malloc.h>

enum { BATCH = RTE_HASH_LOOKUP_BULK_MAX, HUGE_PAGE = 2 << 20, MEGABYTES = 512 };

struct key {
    uint64_t transport, addresses;
};

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "rte_hash: cannot %s\n", what);
        exit(1);
    }
}

static struct key key_of(uint32_t number) {
    uint64_t addresses = (uint64_t)(0xc6120000 | number >> 16) << 32 | 0xc6130001;
    return (struct key){17ull << 32 | 53 << 16 | (uint16_t)number, addresses};
}

static double seconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec / 1e9;
}

// Gives DPDK a heap of transparent huge pages, which it then knows as a socket.
static int huge_heap(void) {
    size_t length = (size_t)MEGABYTES << 20;
    void *start = aligned_alloc(HUGE_PAGE, length);
    require(start && madvise(start, length, MADV_HUGEPAGE) == 0, "get huge pages");
    require(rte_malloc_heap_create("huge") == 0, "make a heap");
    require(rte_malloc_heap_memory_add("huge", start, length, NULL, 0, HUGE_PAGE) == 0, "fill the heap");
    return rte_malloc_heap_get_socket("huge");
}

int main(int count, char **arguments) {
    require(count == 4, "understand the arguments");
    uint32_t flows = atoi(arguments[1]), state = 1;
    double turn = atof(arguments[3]);
    char cores[32], memory[16];
    snprintf(cores, sizeof cores, "--lcores=0@%d", sched_getcpu());
    snprintf(memory, sizeof memory, "-m%d", MEGABYTES);
    char *options[] = {"rte_hash", "--no-huge", "--no-pci", "--no-shconf", "--no-telemetry",
                       "--log-level=*:error", cores, memory};
    require(rte_eal_init(RTE_DIM(options), options) >= 0, "start DPDK");

    struct rte_hash *table = rte_hash_create(&(struct rte_hash_parameters){
        .name = "flows",
        // Cuckoo hashing cannot fill its last few places.
        .entries = flows + flows / 20,
        .key_len = sizeof(struct key),
        .hash_func = rte_hash_crc,
        .socket_id = strcmp(arguments[2], "Huge") == 0 ? huge_heap() : 0,
        .extra_flag = RTE_HASH_EXTRA_FLAGS_RW_CONCURRENCY_LF,
    });
    require(table != NULL, "make the table");
    for (uint32_t number = 0; number < flows; number++) {
        struct key key = key_of(number);
        require(rte_hash_add_key(table, &key) >= 0, "add a key");
    }

    struct key keys[BATCH];
    const void *pointers[BATCH];
    int32_t found[BATCH];
    for (int at = 0; at < BATCH; at++) pointers[at] = &keys[at];
    while (getchar() != EOF) {
        double start = seconds(), batches = 0;
        for (; seconds() - start < turn; batches += 64) {
            for (int batch = 0; batch < 64; batch++) {
                for (int at = 0; at < BATCH; at++) {
                    state = state * 1664525 + 1013904223;
                    keys[at] = key_of((uint64_t)state * flows >> 32);
                }
                rte_hash_lookup_bulk(table, pointers, BATCH, found);
                int32_t signs = 0;
                for (int at = 0; at < BATCH; at++) signs |= found[at];
                require(signs >= 0, "find a key");
            }
        }
        printf("%f\n", batches * BATCH / (seconds() - start));
        fflush(stdout);
    }
}
