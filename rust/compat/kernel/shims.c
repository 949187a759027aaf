// SPDX-License-Identifier: GPL-2.0
/* Symbols for the macros and inline functions that the stand-in for the kernel crate calls. */
#include "../../wrappers/shims.h"
#include <linux/errname.h>

void *ecraid_kmalloc(size_t bytes, gfp_t flags) { return kmalloc(bytes, flags); }
void *ecraid_kvmalloc(size_t bytes, gfp_t flags) { return kvmalloc_scattered(bytes, flags); }
void ecraid_kfree(void *memory) { kfree(memory); }
void ecraid_kvfree(void *memory) { kvfree(memory); }

void ecraid_mutex_init(struct mutex *lock, const char *name, struct lock_class_key *key) { mutex_init(lock); lockdep_set_class_and_name(lock, key, name); }
void ecraid_mutex_lock(struct mutex *lock) { mutex_lock(lock); }
void ecraid_mutex_unlock(struct mutex *lock) { mutex_unlock(lock); }
void ecraid_spin_init(spinlock_t *lock, const char *name, struct lock_class_key *key) { spin_lock_init(lock); lockdep_set_class_and_name(lock, key, name); }
void ecraid_spin_lock(spinlock_t *lock) { spin_lock(lock); }
void ecraid_spin_unlock(spinlock_t *lock) { spin_unlock(lock); }
unsigned long ecraid_spin_lock_irq(spinlock_t *lock) { unsigned long flags; spin_lock_irqsave(lock, flags); return flags; }
void ecraid_spin_unlock_irq(spinlock_t *lock, unsigned long flags) { spin_unlock_irqrestore(lock, flags); }

const char *ecraid_errname(int code) { return errname(code); }
void ecraid_print(int level, const char *text, int bytes) { printk(KERN_SOH "%c%.*s", '0' + level, bytes, text); }
void __noreturn ecraid_bug(void) { BUG(); }
