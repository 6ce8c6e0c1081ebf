/* SPDX-License-Identifier: GPL-2.0-only OR BSD-2-Clause */

/* The few pieces of the kernel's ABI that steer.c needs. Including no system
 * header keeps the compiled object the same on every machine. */
#pragma once

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef unsigned long long u64;

#define SEC(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
/* Stops the compiler from rewriting bounds checks in a way the verifier cannot follow. */
#define KEEP(x) asm volatile("" : "+r"(x))
#define MAP_NUMBER(name, n) int(*name)[n]
#define MAP_TYPE(name, t) typeof(t) *name

/* JOIN is the number that lies in memory as first and then second, of so many bits each. */
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define be16(x) __builtin_bswap16(x)
#define JOIN(first, second, bits) ((u64)(second) << (bits) | (first))
#else
#define be16(x) (x)
#define JOIN(first, second, bits) ((u64)(first) << (bits) | (second))
#endif

enum { XDP_DROP = 1, XDP_PASS = 2, XDP_REDIRECT = 4 };
enum { MAP_HASH = 1, MAP_ARRAY = 2, MAP_XSKMAP = 17 };
enum { MAP_NO_PREALLOC = 1, MAP_MMAPABLE = 1 << 10 };

struct xdp_md {
	u32 data, data_end, data_meta, ingress_ifindex, rx_queue_index;
};

static void *(*const bpf_map_lookup_elem)(void *map, const void *key) = (void *)1;
static u64 (*const bpf_ktime_get_ns)(void) = (void *)5;
static long (*const bpf_csum_diff)(void *less, u32 less_bytes, void *more, u32 more_bytes, u32 sum) = (void *)28;
static long (*const bpf_redirect_map)(void *map, u64 key, u64 flags) = (void *)51;

extern int bpf_xdp_metadata_rx_timestamp(const struct xdp_md *ctx, u64 *ns)
	__attribute__((section(".ksyms")));

enum { ETHER_IPV4 = 0x0800, ETHER_IPV6 = 0x86dd, PROTO_UDP = 17 };
enum { IPV4_PLAIN = 0x45, IPV4_FRAGMENT = 0x3fff };

/* Headers are made of 16-bit words, because an IP header is only sure to start
 * on an even address and some CPUs' verifiers insist on alignment. */
struct ether {
	u16 to[3], from[3], type;
};

struct ipv4 {
	u8 version_length, tos;
	u16 bytes, id, fragment;
	u8 ttl, protocol;
	u16 checksum, from[2], to[2];
};

struct ipv6 {
	u8 version_class, class_label;
	u16 label, payload_bytes;
	u8 protocol, hops;
	u16 from[8], to[8];
};

struct udp {
	u16 from, to, bytes, checksum;
};
