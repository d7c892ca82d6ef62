/* Nothing unwinds in the static program, and the tables for that would be a tenth of it. The unwinder keeps its own,
   or RUST_BACKTRACE would turn every error into an abort. Only GNU ld can discard a part of them. */
SECTIONS {
    /DISCARD/ : { EXCLUDE_FILE(*libgcc_eh.a* *crt*.o) *(.eh_frame) }
} INSERT AFTER .text;
