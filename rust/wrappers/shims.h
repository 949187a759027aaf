/* SPDX-License-Identifier: GPL-2.0 */
/* What bindgen reads: the kernel's headers, and names for their macros and inlines. */
#include "../compat/compat.h"
#include <linux/ioprio.h>
#include <linux/reboot.h>
#include <linux/suspend.h>
#include <linux/xxhash.h>
#ifdef ECRAID_STAND_IN
#include "../compat/kernel/shims.h"
#endif

static const gfp_t ECRAID_GFP_NOIO = GFP_NOIO;
static const gfp_t ECRAID_GFP_NOWAIT = GFP_NOWAIT;
static const gfp_t ECRAID_GFP_PAGES = GFP_NOIO | __GFP_ZERO | __GFP_NOWARN;
static const gfp_t ECRAID_GFP_NORETRY = __GFP_NORETRY;
static const unsigned int ECRAID_HZ = HZ;
static const blk_mode_t ECRAID_OPEN_READ = BLK_OPEN_READ;
static const blk_mode_t ECRAID_OPEN_WRITE = BLK_OPEN_WRITE;
static const blk_status_t ECRAID_STS_IOERR = BLK_STS_IOERR;
static const blk_opf_t ECRAID_OP_MASK = REQ_OP_MASK;
static const blk_opf_t ECRAID_PREFLUSH = REQ_PREFLUSH;
static const blk_opf_t ECRAID_FUA = REQ_FUA;
static const blk_opf_t ECRAID_NOUNMAP = REQ_NOUNMAP;
/* What the parts of a read inherit. */
static const blk_opf_t ECRAID_READ_HINTS = REQ_SYNC | REQ_META | REQ_PRIO | REQ_RAHEAD;
/* Without both flags, writeback throttling takes a write for background work. */
static const blk_opf_t ECRAID_WRITE = REQ_OP_WRITE | REQ_SYNC | REQ_IDLE;
/* Not the idle class: mq-deadline holds that back for 10 seconds, and with it whoever waits for a job's locks. */
static const unsigned short ECRAID_LOW_PRIORITY = IOPRIO_CLASS_BE << IOPRIO_CLASS_SHIFT | (IOPRIO_NR_LEVELS - 1);
/* What members may have that an array has not. */
static const blk_features_t ECRAID_MEMBER_FEATURES = BLK_FEAT_POLL | BLK_FEAT_NOWAIT |
	BLK_FEAT_PCI_P2PDMA | BLK_FEAT_ATOMIC_WRITES | BLK_FEAT_STABLE_WRITES;

unsigned int ecraid_noio_save(void);
void ecraid_noio_restore(unsigned int flags);
void ecraid_cond_resched(void);
u64 ecraid_now_ms(void);
unsigned long ecraid_jiffies_after(unsigned int delay_ms);
void ecraid_synchronize_rcu(void);
void ecraid_rcu_read_lock(void);
void ecraid_rcu_read_unlock(void);
u64 ecraid_now_ns(void);
void ecraid_sleep_1ms(void);
void ecraid_idle_100ms(void);
unsigned int ecraid_ticks(void);
void ecraid_lock_init(spinlock_t *lock);
unsigned long ecraid_lock(spinlock_t *lock);
void ecraid_unlock(spinlock_t *lock, unsigned long flags);
struct ecraid_errand { void (*run)(struct ecraid_errand *errand); };
bool ecraid_start_errand(struct ecraid_errand *errand);
unsigned int ecraid_cpu_ids(void);
unsigned long ecraid_total_pages(void);
long ecraid_available_pages(void);
struct module *ecraid_this_module(void);
int ecraid_watch_sleep(struct notifier_block *block);
void ecraid_unwatch_sleep(struct notifier_block *block);

struct workqueue_struct *ecraid_alloc_workqueue(const char *device);
void ecraid_init_work(struct work_struct *work, work_func_t run);
void ecraid_init_timer(struct timer_list *timer, void (*run)(struct timer_list *));
void ecraid_queue_work(struct workqueue_struct *queue, struct work_struct *work);
void ecraid_queue_system_work(struct work_struct *work);
void ecraid_init_completion(struct completion *completion);

void *ecraid_alloc_pages(size_t bytes, gfp_t flags);
void *ecraid_page_address(struct page *page);
unsigned long ecraid_page_note(void *address);
void ecraid_set_page_note(void *address, unsigned long note);
void ecraid_xor_into(void *target, void **sources, unsigned int count);

void ecraid_bio_set_dev(struct bio *bio, struct block_device *bdev);
void ecraid_bio_add(struct bio *bio, void *address, unsigned int bytes);
void ecraid_bio_hold(struct bio *parent);
struct file *ecraid_bdev_open(dev_t number, blk_mode_t mode, void *holder);
dev_t ecraid_bdev_devt(struct block_device *bdev);
sector_t ecraid_bdev_sectors(struct block_device *bdev);
unsigned int ecraid_bdev_logical_block(struct block_device *bdev);
unsigned int ecraid_bdev_physical_block(struct block_device *bdev);
bool ecraid_bdev_rotational(struct block_device *bdev);
bool ecraid_bdev_zoned(struct block_device *bdev);
bool ecraid_bdev_read_only(struct block_device *bdev);
bool ecraid_bdev_discards(struct block_device *bdev);
bool ecraid_bdev_zeroes(struct block_device *bdev);
bool ecraid_bdev_gone(struct block_device *bdev);
unsigned int ecraid_bdev_depth(struct block_device *bdev);
dev_t ecraid_disk_devt(struct gendisk *disk);
const char *ecraid_disk_name(struct gendisk *disk);
bool ecraid_disk_in_sysfs(struct gendisk *disk);
sector_t ecraid_disk_sectors(struct gendisk *disk);
void ecraid_set_sectors(struct dm_target *ti, sector_t sectors);
void ecraid_forbid_unmapping_zeroes(struct queue_limits *limits);

bool ecraid_has_crc32(void);

#ifdef CONFIG_X86_64
bool ecraid_has_avx2(void);
bool ecraid_has_avx512(void);
bool ecraid_fpu_usable(void);
void ecraid_fpu_begin(void);
void ecraid_fpu_end(void);
#endif
