/* SPDX-License-Identifier: GPL-2.0 */
/*
 * Every difference between the kernels that dm-ecraid builds on, told by feature and not by
 * version. To probe for a name, test HAS_name here: Kbuild defines it if the headers below have it.
 */

/* Renamed, with the same meaning. */
#define bi_bvec_done bi_offset

#include <linux/bio.h>
#include <linux/blkdev.h>
#include <linux/device-mapper.h>
#include <linux/raid/xor.h>
#include <linux/slab.h>
#include <linux/vmalloc.h>
#include <linux/workqueue.h>

#ifndef ECRAID_PROBING
#include "features.h"

static_assert(PAGE_SIZE == 4096, "dm-ecraid needs 4 KiB pages");
static_assert(!IS_ENABLED(CONFIG_HIGHMEM), "dm-ecraid needs all memory to be mapped");

#ifndef BLK_FEAT_ATOMIC_WRITES
#define BLK_FEAT_ATOMIC_WRITES 0
#endif

#ifndef HAS_system_dfl_wq
#define system_dfl_wq system_unbound_wq
#endif

#ifndef HAS_bdev_rot
#define bdev_rot(bdev) (!bdev_nonrot(bdev))
#endif

static inline void forbid_unmapping_zeroes(struct queue_limits *limits)
{
#ifdef HAS_max_hw_wzeroes_unmap_sectors
	limits->max_hw_wzeroes_unmap_sectors = 0;
#endif
}

/*
 * Asked not to wait, an older kvmalloc gives only contiguous memory, which a machine that has been
 * up for long may never have. Our callers may sleep: they only must not wait for reclaim.
 */
static inline void *kvmalloc_scattered(size_t bytes, gfp_t flags)
{
	void *memory = kvmalloc(bytes, flags);

	return memory || bytes <= PAGE_SIZE || gfpflags_allow_blocking(flags) ? memory : __vmalloc(bytes, flags);
}

#ifndef HAS_xor_gen
static inline void xor_gen(void *target, void **sources, unsigned int count, unsigned int bytes)
{
	for (unsigned int done = 0; done < count; done += MAX_XOR_BLOCKS)
		xor_blocks(min_t(unsigned int, count - done, MAX_XOR_BLOCKS), bytes, target, sources + done);
}
#endif

#endif
