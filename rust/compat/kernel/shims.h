/* SPDX-License-Identifier: GPL-2.0 */
/* What the stand-in for the kernel crate needs of C. */
#include <linux/mutex.h>
#include <linux/slab.h>
#include <linux/spinlock.h>

static const gfp_t ECRAID_GFP_KERNEL = GFP_KERNEL;
static const gfp_t ECRAID_GFP_NOWARN = __GFP_NOWARN;
static const int ECRAID_EBUSY = EBUSY, ECRAID_EINVAL = EINVAL, ECRAID_EIO = EIO, ECRAID_ENOMEM = ENOMEM,
	ECRAID_EROFS = EROFS, ECRAID_MAX_ERRNO = MAX_ERRNO;

void *ecraid_kmalloc(size_t bytes, gfp_t flags);
void *ecraid_kvmalloc(size_t bytes, gfp_t flags);
void ecraid_kfree(void *memory);
void ecraid_kvfree(void *memory);

void ecraid_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key);
void ecraid_mutex_lock(struct mutex *lock);
void ecraid_mutex_unlock(struct mutex *lock);
void ecraid_spin_init(spinlock_t *lock, const char *name, struct lock_class_key *key);
void ecraid_spin_lock(spinlock_t *lock);
void ecraid_spin_unlock(spinlock_t *lock);
unsigned long ecraid_spin_lock_irq(spinlock_t *lock);
void ecraid_spin_unlock_irq(spinlock_t *lock, unsigned long flags);

const char *ecraid_errname(int code);
void ecraid_print(int level, const char *text, int bytes);
void __noreturn ecraid_bug(void);
