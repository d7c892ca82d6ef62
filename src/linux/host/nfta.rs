//! The attributes of nftables' messages: the `NFTA_*` of `linux/netfilter/nf_tables.h`.

pub const LIST_ELEM: u16 = 1;

pub const TABLE_NAME: u16 = 1;
pub const TABLE_FLAGS: u16 = 2;
pub const TABLE_HANDLE: u16 = 4;

pub const GEN_ID: u16 = 1;

pub const CHAIN_TABLE: u16 = 1;
pub const CHAIN_NAME: u16 = 3;
pub const CHAIN_HOOK: u16 = 4;
pub const CHAIN_POLICY: u16 = 5;
pub const CHAIN_TYPE: u16 = 7;

pub const HOOK_HOOKNUM: u16 = 1;
pub const HOOK_PRIORITY: u16 = 2;
pub const HOOK_DEV: u16 = 3;
pub const HOOK_DEVS: u16 = 4;
pub const DEVICE_PREFIX: u16 = 2;

pub const RULE_TABLE: u16 = 1;
pub const RULE_CHAIN: u16 = 2;
pub const RULE_EXPRESSIONS: u16 = 4;

pub const SET_ELEM_LIST_TABLE: u16 = 1;
pub const SET_ELEM_LIST_SET: u16 = 2;
pub const SET_ELEM_LIST_ELEMENTS: u16 = 3;
pub const SET_ELEM_KEY: u16 = 1;

pub const OBJ_TABLE: u16 = 1;
pub const OBJ_NAME: u16 = 2;
pub const OBJ_TYPE: u16 = 3;
pub const OBJ_DATA: u16 = 4;

pub const COUNTER_BYTES: u16 = 1;
pub const COUNTER_PACKETS: u16 = 2;

pub const QUOTA_BYTES: u16 = 1;
pub const QUOTA_FLAGS: u16 = 2;
pub const QUOTA_CONSUMED: u16 = 4;

pub const EXPR_NAME: u16 = 1;
pub const EXPR_DATA: u16 = 2;

pub const DATA_VALUE: u16 = 1;
pub const DATA_VERDICT: u16 = 2;
pub const VERDICT_CODE: u16 = 1;

pub const CMP_SREG: u16 = 1;
pub const CMP_OP: u16 = 2;
pub const CMP_DATA: u16 = 3;

pub const FIB_DREG: u16 = 1;
pub const FIB_RESULT: u16 = 2;
pub const FIB_FLAGS: u16 = 3;

pub const IMMEDIATE_DREG: u16 = 1;
pub const IMMEDIATE_DATA: u16 = 2;

pub const META_DREG: u16 = 1;
pub const META_KEY: u16 = 2;

pub const PAYLOAD_DREG: u16 = 1;
pub const PAYLOAD_BASE: u16 = 2;
pub const PAYLOAD_OFFSET: u16 = 3;
pub const PAYLOAD_LEN: u16 = 4;

pub const QUEUE_NUM: u16 = 1;
pub const QUEUE_TOTAL: u16 = 2;
pub const QUEUE_FLAGS: u16 = 3;

// From `nf_tables_compat.h`.
pub const COMPAT_NAME: u16 = 1;
pub const COMPAT_REV: u16 = 2;
pub const COMPAT_TYPE: u16 = 3;

pub const TARGET_NAME: u16 = 1;
pub const TARGET_REV: u16 = 2;
pub const TARGET_INFO: u16 = 3;
