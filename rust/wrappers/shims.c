// SPDX-License-Identifier: GPL-2.0
/* Symbols for the kernel's macros and inline functions, which Rust cannot call. */
#include "shims.h"
#include <linux/cred.h>
#include <linux/delay.h>
#include <linux/kthread.h>
#include <linux/module.h>
#include <linux/sched/mm.h>
#include <linux/sched/task.h>

unsigned int ecraid_noio_save(void) { return memalloc_noio_save(); }
void ecraid_noio_restore(unsigned int flags) { memalloc_noio_restore(flags); }
void ecraid_cond_resched(void) { cond_resched(); }
u64 ecraid_now_ms(void) { return jiffies64_to_msecs(get_jiffies_64()); }
unsigned long ecraid_jiffies_after(unsigned int delay_ms) { return jiffies + msecs_to_jiffies(delay_ms); }
void ecraid_synchronize_rcu(void) { synchronize_rcu(); }
void ecraid_rcu_read_lock(void) { rcu_read_lock(); }
void ecraid_rcu_read_unlock(void) { rcu_read_unlock(); }
u64 ecraid_now_ns(void) { return ktime_get_ns(); }
void ecraid_sleep_1ms(void) { fsleep(USEC_PER_MSEC); }
void ecraid_idle_100ms(void) { schedule_timeout_idle(HZ / 10); }
unsigned int ecraid_ticks(void) { return jiffies; }
void ecraid_lock_init(spinlock_t *lock) { spin_lock_init(lock); }
unsigned long ecraid_lock(spinlock_t *lock) { unsigned long flags; spin_lock_irqsave(lock, flags); return flags; }
void ecraid_unlock(spinlock_t *lock, unsigned long flags) { spin_unlock_irqrestore(lock, flags); }
unsigned int ecraid_cpu_ids(void) { return nr_cpu_ids; }
unsigned long ecraid_total_pages(void) { return totalram_pages(); }
long ecraid_available_pages(void) { return si_mem_available(); }
struct module *ecraid_this_module(void) { return THIS_MODULE; }
int ecraid_watch_sleep(struct notifier_block *block) { return register_pm_notifier(block); }
void ecraid_unwatch_sleep(struct notifier_block *block) { unregister_pm_notifier(block); }

static int run_errand(void *data)
{
	struct ecraid_errand *errand = data;

	errand->run(errand);
	module_put_and_kthread_exit(0);
}

/* On a thread that keeps the module loaded. The caller's table does that until then. */
bool ecraid_start_errand(struct ecraid_errand *errand)
{
	__module_get(THIS_MODULE);
	if (!IS_ERR(kthread_run(run_errand, errand, "ecraid-drain")))
		return true;
	module_put(THIS_MODULE);
	return false;
}

struct workqueue_struct *ecraid_alloc_workqueue(const char *device) { return alloc_workqueue("ecraid/%s", WQ_MEM_RECLAIM | WQ_UNBOUND, 0, device); }
void ecraid_init_work(struct work_struct *work, work_func_t run) { INIT_WORK(work, run); }
void ecraid_init_timer(struct timer_list *timer, void (*run)(struct timer_list *)) { timer_setup(timer, run, 0); }
void ecraid_queue_work(struct workqueue_struct *queue, struct work_struct *work) { queue_work(queue, work); }
void ecraid_queue_system_work(struct work_struct *work) { queue_work(system_dfl_wq, work); }
void ecraid_init_completion(struct completion *completion) { init_completion(completion); }

void *ecraid_alloc_pages(size_t bytes, gfp_t flags) { return alloc_pages_exact(bytes, flags); }
void *ecraid_page_address(struct page *page) { return page_address(page); }
unsigned long ecraid_page_note(void *address) { return page_private(virt_to_page(address)); }
void ecraid_set_page_note(void *address, unsigned long note) { set_page_private(virt_to_page(address), note); }
void ecraid_xor_into(void *target, void **sources, unsigned int count) { xor_gen(target, sources, count, PAGE_SIZE); }

void ecraid_bio_set_dev(struct bio *bio, struct block_device *bdev) { bio_set_dev(bio, bdev); }
void ecraid_bio_hold(struct bio *parent) { bio_inc_remaining(parent); }
void ecraid_bio_add(struct bio *bio, void *address, unsigned int bytes) { __bio_add_page(bio, virt_to_page(address), bytes, offset_in_page(address)); }

/* With the kernel's credentials: the file would keep the caller's, and its keyrings, until it is closed. */
struct file *ecraid_bdev_open(dev_t number, blk_mode_t mode, void *holder)
{
	const struct cred *callers = override_creds(rcu_dereference_raw(init_task.cred));
	struct file *file = bdev_file_open_by_dev(number, mode, holder, NULL);

	revert_creds(callers);
	return file;
}

dev_t ecraid_bdev_devt(struct block_device *bdev) { return bdev->bd_dev; }
sector_t ecraid_bdev_sectors(struct block_device *bdev) { return bdev_nr_sectors(bdev); }
unsigned int ecraid_bdev_logical_block(struct block_device *bdev) { return bdev_logical_block_size(bdev); }
unsigned int ecraid_bdev_physical_block(struct block_device *bdev) { return bdev_physical_block_size(bdev); }
bool ecraid_bdev_rotational(struct block_device *bdev) { return bdev_rot(bdev); }
bool ecraid_bdev_zoned(struct block_device *bdev) { return bdev_is_zoned(bdev); }
bool ecraid_bdev_read_only(struct block_device *bdev) { return bdev_read_only(bdev); }
bool ecraid_bdev_discards(struct block_device *bdev) { return bdev_max_discard_sectors(bdev); }
bool ecraid_bdev_zeroes(struct block_device *bdev) { return bdev_write_zeroes_sectors(bdev); }
bool ecraid_bdev_gone(struct block_device *bdev) { return !disk_live(bdev->bd_disk) || !bdev_nr_sectors(bdev); }
/* A stacked device does not say what lies below it, so that counts as a SATA disk. */
unsigned int ecraid_bdev_depth(struct block_device *bdev) { return queue_is_mq(bdev_get_queue(bdev)) ? bdev_get_queue(bdev)->nr_requests : 64; }
dev_t ecraid_disk_devt(struct gendisk *disk) { return disk_devt(disk); }
const char *ecraid_disk_name(struct gendisk *disk) { return disk->disk_name; }
bool ecraid_disk_in_sysfs(struct gendisk *disk) { return disk->slave_dir; }
sector_t ecraid_disk_sectors(struct gendisk *disk) { return get_capacity(disk); }
void ecraid_set_sectors(struct dm_target *ti, sector_t sectors) { set_capacity(dm_disk(dm_table_get_md(ti->table)), sectors); }
void ecraid_forbid_unmapping_zeroes(struct queue_limits *limits) { forbid_unmapping_zeroes(limits); }

#ifdef CONFIG_X86_64
#include <asm/fpu/api.h>

bool ecraid_has_crc32(void) { return boot_cpu_has(X86_FEATURE_XMM4_2); }
bool ecraid_has_avx2(void) { return boot_cpu_has(X86_FEATURE_AVX2) && cpu_has_xfeatures(XFEATURE_MASK_SSE | XFEATURE_MASK_YMM, NULL); }
bool ecraid_has_avx512(void) { return boot_cpu_has(X86_FEATURE_AVX512F) && cpu_has_xfeatures(XFEATURE_MASK_AVX512, NULL); }
bool ecraid_fpu_usable(void) { return irq_fpu_usable(); }
/* Integer instructions need neither the x87 nor the MXCSR set up. */
void ecraid_fpu_begin(void) { kernel_fpu_begin_mask(0); }
void ecraid_fpu_end(void) { kernel_fpu_end(); }
#else
bool ecraid_has_crc32(void) { return false; }
#endif
