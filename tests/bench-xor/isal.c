// SPDX-License-Identifier: GPL-2.0
/*
 * The peer of bench-xor. Answers each line on standard input with the CPU nanoseconds it took:
 *
 *   JOB DATA PARITY STRIP_BYTES STRIPES ROUNDS CALL_BYTES GAP_BYTES
 *
 * Each round does JOB on every stripe, CALL_BYTES of each strip at a time, with GAP_BYTES between
 * the strips.
 */
#include <err.h>
#include <immintrin.h>
#include <isa-l.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>

#define MAX_DISKS 16
#define HUGE_PAGE_BYTES (2ul << 20)

static int data, parity;
static unsigned char tables[32 * MAX_DISKS * MAX_DISKS];
static volatile long long sink;

static void pq(int bytes, unsigned char **strips)
{
	if (pq_gen(data + parity, bytes, (void **)strips))
		errx(1, "pq_gen refused its buffers");
}

/* Decoding is this call too, with other coefficients, which make no difference to its speed. */
static void ec(int bytes, unsigned char **strips)
{
	ec_encode_data(bytes, data, parity, tables, strips, strips + data);
}

/* Reads the data once and streams out `outputs` strips: the traffic without the arithmetic. */
__attribute__((target("avx2"))) static void move(int bytes, unsigned char **strips, int outputs)
{
	__m256i low = _mm256_setzero_si256(), high = low;

	for (int at = 0; at < bytes; at += 64) {
		for (int strip = 0; strip < data; strip++) {
			low ^= *(__m256i *)(strips[strip] + at);
			high ^= *(__m256i *)(strips[strip] + at + 32);
		}
		for (int strip = data; strip < data + outputs; strip++) {
			_mm256_stream_si256((__m256i *)(strips[strip] + at), low);
			_mm256_stream_si256((__m256i *)(strips[strip] + at + 32), high);
		}
	}
	sink = _mm256_testz_si256(low, high);
}

static void read_only(int bytes, unsigned char **strips) { move(bytes, strips, 0); }
static void traffic(int bytes, unsigned char **strips) { move(bytes, strips, parity); }

typedef void job_fn(int bytes, unsigned char **strips);

static job_fn *job_named(const char *name)
{
	if (!strcmp(name, "pq_gen"))
		return pq;
	if (!strcmp(name, "ec_encode_data"))
		return ec;
	if (!strcmp(name, "read"))
		return read_only;
	if (!strcmp(name, "traffic"))
		return traffic;
	errx(1, "no job is called %s", name);
}

/* Huge pages, as in the kernel's own mapping of memory. */
static unsigned char *memory_of(size_t bytes)
{
	static unsigned char *memory;
	static size_t held_bytes;

	if (bytes > held_bytes) {
		free(memory);
		held_bytes = (bytes / HUGE_PAGE_BYTES + 1) * HUGE_PAGE_BYTES;
		memory = aligned_alloc(HUGE_PAGE_BYTES, held_bytes);
		if (!memory)
			err(1, "cannot allocate %zu bytes", held_bytes);
		madvise(memory, held_bytes, MADV_HUGEPAGE);
		for (size_t word = 0; word < held_bytes / 8; word++)
			((size_t *)memory)[word] = word * 0x9e3779b97f4a7c15;
	}
	return memory;
}

static long long cpu_ns(void)
{
	struct timespec now;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
	return now.tv_sec * 1000000000ll + now.tv_nsec;
}

int main(void)
{
	size_t strip_bytes, stripes, rounds, call_bytes, gap_bytes;
	unsigned char matrix[MAX_DISKS * MAX_DISKS], *strips[MAX_DISKS];
	char name[16];

	if (!__builtin_cpu_supports("avx2"))
		errx(1, "the benchmark needs a CPU with AVX2");
	while (scanf("%15s %d %d %zu %zu %zu %zu %zu", name, &data, &parity, &strip_bytes, &stripes,
		     &rounds, &call_bytes, &gap_bytes) == 8) {
		if (data < 2 || parity < 1 || data > MAX_DISKS - parity)
			errx(1, "%d+%d is not a shape of at most %d disks", data, parity, MAX_DISKS);
		if (!call_bytes || strip_bytes % call_bytes || (call_bytes | gap_bytes) % 64)
			errx(1, "calls must divide the strip, and all be 64-byte aligned");

		size_t disks = data + parity, pitch = strip_bytes + gap_bytes;
		unsigned char *memory = memory_of(stripes * disks * pitch);
		job_fn *job = job_named(name);

		gf_gen_cauchy1_matrix(matrix, disks, data);
		ec_init_tables(data, parity, matrix + data * data, tables);

		long long start = cpu_ns();

		for (size_t done = 0; done < rounds * stripes; done++) {
			for (size_t at = 0; at < strip_bytes; at += call_bytes) {
				for (size_t disk = 0; disk < disks; disk++)
					strips[disk] = memory + (done % stripes * disks + disk) * pitch + at;
				job(call_bytes, strips);
			}
		}
		printf("%lld\n", cpu_ns() - start);
		fflush(stdout);
	}
	return 0;
}
