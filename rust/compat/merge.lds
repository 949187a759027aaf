/* SPDX-License-Identifier: GPL-2.0 */
/* Joins the sections that were kept apart so that the linker could drop the unused ones. */
SECTIONS {
	.text 0 : { *(.text .text.*) }
	.rodata 0 : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) }
	.data 0 : { *(.data .data.*) }
	.bss 0 : { *(.bss .bss.*) }
	/DISCARD/ : { *(__patchable_function_entries .eh_frame) }
}
