// SPDX-License-Identifier: GPL-2.0
/* The module as the loader sees it. This is C because the kernel's own macro for it needs Rust's metadata. */
#include <linux/err.h>
#include <linux/module.h>

/* From the macro `entry_points!`. */
int ecraid_module_start(void **module, unsigned int xor_bits, bool xor_speeds);
void ecraid_module_stop(void *module);

static unsigned int xor_bits = 512;
module_param(xor_bits, uint, 0444);
MODULE_PARM_DESC(xor_bits, "Widest registers for XOR: 512, 256, or 0 for the kernel's xor_gen");

static bool xor_speeds;
module_param(xor_speeds, bool, 0444);
MODULE_PARM_DESC(xor_speeds, "Time each XOR loop beside the kernel's xor_gen when loading, and log it");

static void *running;

static int __init ecraid_init(void) { return ecraid_module_start(&running, xor_bits, xor_speeds); }
static void __exit ecraid_exit(void) { ecraid_module_stop(running); }
module_init(ecraid_init);
module_exit(ecraid_exit);

MODULE_AUTHOR("The ecraid developers");
MODULE_DESCRIPTION("Device-mapper RAID target using XOR array codes");
MODULE_LICENSE("GPL");
MODULE_INFO(route, ECRAID_ROUTE);
