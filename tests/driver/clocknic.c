// SPDX-License-Identifier: GPL-2.0 OR MIT
/*
 * A NIC with a clock, two receive queues and interrupt coalescing, for the tests' virtual machines.
 *
 * Each open file of /dev/clocknic is one link. Writing `struct settings` makes its two devices, or
 * changes them: what leaves wireN arrives at nicN. Reading gives `struct arrival` for each frame.
 * tests/src/nic.rs is the other side. It is written for Linux 6.12 on one CPU.
 */
#include <linux/bpf.h>
#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/filter.h>
#include <linux/hrtimer.h>
#include <linux/kfifo.h>
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/net_tstamp.h>
#include <linux/nsproxy.h>
#include <linux/ptp_clock_kernel.h>
#include <net/xdp.h>

#define QUEUES 2
#define QUEUE_LEN 4096
#define ARRIVALS 32768
/* The clock is far ahead of the kernel's, and 50 ppm fast. */
#define CLOCK_START (1ULL << 60)
#define CLOCK_GAIN 20000

enum quirk {
	NO_XDP_FUNCTION = 1, /* As most drivers. Only the first write counts. */
	CLOCK_WHILE_UP = 2,  /* As stmmac. */
	NO_STAMPS = 4,
	POINTERS = 8,        /* As igc: a socket buffer holds a pointer in place of the time. */
};

struct settings {
	u32 quirks;
	u32 coalesce_us;
	u32 megabits; /* Zero is no limit. */
	u32 reset_ms; /* For so long a new filter or program takes the link down. */
	u64 stall_ns; /* The first queue's next interrupt comes so much later. */
	s64 step_ns;  /* The clock steps by this, and no system call shows it. */
};

struct arrival {
	u8 fingerprint[8];
	u64 time;
};

struct queue {
	struct link *link;
	struct napi_struct napi;
	struct hrtimer interrupt;
	struct sk_buff_head frames;
	struct xdp_rxq_info xdp;
	u8 page[PAGE_SIZE];
};

struct link {
	struct net_device *wire, *nic;
	struct settings settings;
	struct queue queues[QUEUES];
	DECLARE_KFIFO(arrivals, struct arrival, ARRIVALS);
	u64 busy_until;
	struct bpf_prog *program;
	struct kernel_hwtstamp_config filter;
	struct delayed_work recovery;
	struct ptp_clock_info clock_info;
	struct ptp_clock *clock;
	/* A frame may wait in a queue through a step. */
	s64 offset, earlier_offset;
	u64 stepped;
};

struct stamped_frame {
	struct xdp_buff xdp;
	u64 stamp;
};

static struct link *link_of(const struct net_device *device)
{
	return *(struct link **)netdev_priv(device);
}

static u64 *arrival_of(struct sk_buff *skb)
{
	return (u64 *)skb->cb;
}

/* The clock */

static u64 clock_at(struct link *link, u64 time)
{
	s64 offset = time < link->stepped ? link->earlier_offset : link->offset;

	return CLOCK_START + offset + time + div_u64(time, CLOCK_GAIN);
}

static void step(struct link *link, s64 nanos)
{
	local_bh_disable();
	link->earlier_offset = link->offset;
	link->offset += nanos;
	link->stepped = ktime_get_ns();
	local_bh_enable();
}

static int read_clock(struct ptp_clock_info *info, struct timespec64 *time,
		      struct ptp_system_timestamp *system)
{
	u64 now;

	ptp_read_system_prets(system);
	now = ktime_get_ns();
	ptp_read_system_postts(system);
	*time = ns_to_timespec64(clock_at(container_of(info, struct link, clock_info), now));
	return 0;
}

static int shift_clock(struct ptp_clock_info *info, s64 nanos)
{
	step(container_of(info, struct link, clock_info), nanos);
	return 0;
}

static int set_clock(struct ptp_clock_info *info, const struct timespec64 *time)
{
	struct link *link = container_of(info, struct link, clock_info);

	step(link, timespec64_to_ns(time) - clock_at(link, ktime_get_ns()));
	return 0;
}

static void show_clock(struct link *link, bool is_up)
{
	bool is_shown = is_up || !(link->settings.quirks & CLOCK_WHILE_UP);

	if (is_shown && !link->clock) {
		struct ptp_clock *clock = ptp_clock_register(&link->clock_info, NULL);

		link->clock = IS_ERR(clock) ? NULL : clock;
	} else if (!is_shown && link->clock) {
		ptp_clock_unregister(xchg(&link->clock, NULL));
	}
}

/* The way of a frame */

static enum hrtimer_restart interrupt(struct hrtimer *timer)
{
	napi_schedule(&container_of(timer, struct queue, interrupt)->napi);
	return HRTIMER_NORESTART;
}

static void arm(struct queue *queue)
{
	struct link *link = queue->link;
	struct sk_buff *first = skb_peek(&queue->frames);
	u64 delay = link->settings.coalesce_us * NSEC_PER_USEC;

	if (!first || hrtimer_is_queued(&queue->interrupt))
		return;
	if (queue == link->queues)
		delay += xchg(&link->settings.stall_ns, 0);
	hrtimer_start(&queue->interrupt, *arrival_of(first) + delay, HRTIMER_MODE_ABS);
}

static netdev_tx_t to_nic(struct sk_buff *skb, struct net_device *wire)
{
	struct link *link = link_of(wire);
	/* In UDP over IPv4, this is the low byte of the source port. */
	struct queue *queue = &link->queues[skb->len > 35 ? skb->data[35] % QUEUES : 0];
	struct arrival arrival = { .time = ktime_get_ns() };

	if (!netif_running(link->nic) || skb_queue_len(&queue->frames) >= QUEUE_LEN) {
		kfree_skb(skb);
		return NETDEV_TX_OK;
	}
	if (link->settings.megabits)
		arrival.time = max(arrival.time, link->busy_until) +
			       skb->len * 8000 / link->settings.megabits;
	link->busy_until = *arrival_of(skb) = arrival.time;
	memcpy(arrival.fingerprint, skb_tail_pointer(skb) - 8, 8);
	kfifo_put(&link->arrivals, arrival);
	skb_orphan(skb);
	skb_queue_tail(&queue->frames, skb);
	arm(queue);
	return NETDEV_TX_OK;
}

static netdev_tx_t to_wire(struct sk_buff *skb, struct net_device *nic)
{
	dev_forward_skb(link_of(nic)->wire, skb);
	return NETDEV_TX_OK;
}

static void receive(struct queue *queue, struct sk_buff *sent)
{
	struct link *link = queue->link;
	struct bpf_prog *program = READ_ONCE(link->program);
	struct stamped_frame frame = {};
	struct sk_buff *skb;

	if (link->filter.rx_filter == HWTSTAMP_FILTER_ALL && !(link->settings.quirks & NO_STAMPS))
		frame.stamp = clock_at(link, *arrival_of(sent));
	if (program) {
		memcpy(queue->page + XDP_PACKET_HEADROOM, sent->data, sent->len);
		xdp_init_buff(&frame.xdp, PAGE_SIZE, &queue->xdp);
		xdp_prepare_buff(&frame.xdp, queue->page, XDP_PACKET_HEADROOM, sent->len, false);
		if (bpf_prog_run_xdp(program, &frame.xdp) != XDP_PASS)
			return;
	}
	skb = napi_alloc_skb(&queue->napi, sent->len);
	if (!skb)
		return;
	skb_put_data(skb, sent->data, sent->len);
	skb_hwtstamps(skb)->hwtstamp = frame.stamp;
	/* This pointer even looks like the right time, so only the flag can keep it from being used. */
	if (link->settings.quirks & POINTERS)
		skb_shinfo(skb)->tx_flags |= SKBTX_HW_TSTAMP_NETDEV;
	skb_record_rx_queue(skb, queue - link->queues);
	skb->protocol = eth_type_trans(skb, link->nic);
	skb->ip_summed = CHECKSUM_UNNECESSARY;
	napi_gro_receive(&queue->napi, skb);
}

static int poll(struct napi_struct *napi, int budget)
{
	struct queue *queue = container_of(napi, struct queue, napi);
	struct bpf_net_context context, *outer = bpf_net_ctx_set(&context);
	u64 now = ktime_get_ns();
	struct sk_buff *sent;
	int done;

	for (done = 0; done < budget; done++) {
		sent = skb_peek(&queue->frames);
		if (!sent || *arrival_of(sent) > now)
			break;
		skb_unlink(sent, &queue->frames);
		receive(queue, sent);
		consume_skb(sent);
	}
	bpf_net_ctx_clear(outer);
	if (done < budget && napi_complete_done(napi, done))
		arm(queue);
	return done;
}

static int xdp_stamp(const struct xdp_md *context, u64 *stamp)
{
	*stamp = ((const struct stamped_frame *)context)->stamp;
	return *stamp ? 0 : -ENODATA;
}

/* Settings */

static void recover(struct work_struct *work)
{
	netif_carrier_on(container_of(work, struct link, recovery.work)->nic);
}

static void reset(struct link *link)
{
	if (!link->settings.reset_ms)
		return;
	netif_carrier_off(link->nic);
	mod_delayed_work(system_wq, &link->recovery, msecs_to_jiffies(link->settings.reset_ms));
}

static int set_program(struct net_device *nic, struct netdev_bpf *request)
{
	struct bpf_prog *old;

	if (request->command != XDP_SETUP_PROG)
		return -EINVAL;
	old = xchg(&link_of(nic)->program, request->prog);
	if (old)
		bpf_prog_put(old);
	reset(link_of(nic));
	return 0;
}

static int get_filter(struct net_device *nic, struct kernel_hwtstamp_config *filter)
{
	*filter = link_of(nic)->filter;
	return 0;
}

static int set_filter(struct net_device *nic, struct kernel_hwtstamp_config *filter,
		      struct netlink_ext_ack *ack)
{
	link_of(nic)->filter = *filter;
	reset(link_of(nic));
	return 0;
}

static int bring_up(struct net_device *nic)
{
	show_clock(link_of(nic), true);
	netif_carrier_on(nic);
	return 0;
}

static int take_down(struct net_device *nic)
{
	show_clock(link_of(nic), false);
	return 0;
}

static int get_abilities(struct net_device *nic, struct kernel_ethtool_ts_info *info)
{
	struct ptp_clock *clock = link_of(nic)->clock;

	info->so_timestamping = SOF_TIMESTAMPING_RX_HARDWARE | SOF_TIMESTAMPING_RAW_HARDWARE;
	info->rx_filters = BIT(HWTSTAMP_FILTER_NONE) | BIT(HWTSTAMP_FILTER_ALL);
	info->phc_index = clock ? ptp_clock_index(clock) : -1;
	return 0;
}

static void get_name(struct net_device *nic, struct ethtool_drvinfo *info)
{
	strscpy(info->driver, KBUILD_MODNAME);
}

static const struct net_device_ops wire_ops = { .ndo_start_xmit = to_nic };
static const struct net_device_ops nic_ops = {
	.ndo_open = bring_up,
	.ndo_stop = take_down,
	.ndo_start_xmit = to_wire,
	.ndo_set_mac_address = eth_mac_addr,
	.ndo_bpf = set_program,
	.ndo_hwtstamp_get = get_filter,
	.ndo_hwtstamp_set = set_filter,
};
static const struct ethtool_ops nic_ethtool_ops = {
	.get_drvinfo = get_name,
	.get_link = ethtool_op_get_link,
	.get_ts_info = get_abilities,
};
static const struct xdp_metadata_ops nic_xdp_ops = { .xmo_rx_timestamp = xdp_stamp };

/* /dev/clocknic */

static struct net_device *new_device(struct link *link, const char *name,
				     const struct net_device_ops *ops)
{
	struct net_device *device =
		alloc_netdev_mqs(sizeof(link), name, NET_NAME_ENUM, ether_setup, 1, QUEUES);

	if (!device)
		return NULL;
	*(struct link **)netdev_priv(device) = link;
	device->netdev_ops = ops;
	device->priv_flags |= IFF_NO_QUEUE;
	eth_hw_addr_random(device);
	dev_net_set(device, current->nsproxy->net_ns);
	return device;
}

static bool is_registered(struct net_device *device)
{
	return device && device->reg_state == NETREG_REGISTERED;
}

static void remove_device(struct net_device *device)
{
	if (is_registered(device))
		unregister_netdev(device);
	if (device)
		free_netdev(device);
}

/* Whatever this leaves half made, `unplug` takes apart. */
static int plug(struct link *link)
{
	link->wire = new_device(link, "wire%d", &wire_ops);
	link->nic = new_device(link, "nic%d", &nic_ops);
	if (!link->wire || !link->nic)
		return -ENOMEM;
	link->nic->ethtool_ops = &nic_ethtool_ops;
	link->nic->xdp_features = NETDEV_XDP_ACT_BASIC;
	if (!(link->settings.quirks & NO_XDP_FUNCTION))
		link->nic->xdp_metadata_ops = &nic_xdp_ops;
	for (int index = 0; index < QUEUES; index++) {
		struct queue *queue = &link->queues[index];

		netif_napi_add(link->nic, &queue->napi, poll);
		napi_enable(&queue->napi);
		xdp_rxq_info_reg(&queue->xdp, link->nic, index, queue->napi.napi_id);
	}
	show_clock(link, false);
	return register_netdev(link->wire) ?: register_netdev(link->nic);
}

static int unplug(struct inode *inode, struct file *file)
{
	struct link *link = file->private_data;

	link->settings.reset_ms = 0;
	cancel_delayed_work_sync(&link->recovery);
	/* Each device sends to the other, so both stop before either goes. */
	rtnl_lock();
	if (is_registered(link->wire))
		dev_close(link->wire);
	if (is_registered(link->nic))
		dev_close(link->nic);
	rtnl_unlock();
	for (struct queue *queue = link->queues; queue < link->queues + QUEUES; queue++) {
		if (xdp_rxq_info_is_reg(&queue->xdp)) {
			napi_disable(&queue->napi);
			xdp_rxq_info_unreg(&queue->xdp);
		}
		hrtimer_cancel(&queue->interrupt);
		skb_queue_purge(&queue->frames);
	}
	remove_device(link->wire);
	remove_device(link->nic);
	if (link->clock)
		ptp_clock_unregister(link->clock);
	vfree(link);
	return 0;
}

static int open_link(struct inode *inode, struct file *file)
{
	struct link *link = file->private_data = vzalloc(sizeof(*link));

	if (!link)
		return -ENOMEM;
	INIT_KFIFO(link->arrivals);
	INIT_DELAYED_WORK(&link->recovery, recover);
	link->clock_info = (struct ptp_clock_info){
		.owner = THIS_MODULE,
		.name = KBUILD_MODNAME,
		.gettimex64 = read_clock,
		.settime64 = set_clock,
		.adjtime = shift_clock,
	};
	for (struct queue *queue = link->queues; queue < link->queues + QUEUES; queue++) {
		queue->link = link;
		skb_queue_head_init(&queue->frames);
		hrtimer_init(&queue->interrupt, CLOCK_MONOTONIC, HRTIMER_MODE_ABS);
		queue->interrupt.function = interrupt;
	}
	return 0;
}

static ssize_t write_settings(struct file *file, const char __user *from, size_t len, loff_t *at)
{
	struct link *link = file->private_data;

	if (len != sizeof(link->settings) || copy_from_user(&link->settings, from, len))
		return -EINVAL;
	if (link->settings.step_ns)
		step(link, link->settings.step_ns);
	return (link->wire ? 0 : plug(link)) ?: len;
}

static ssize_t read_arrivals(struct file *file, char __user *to, size_t len, loff_t *at)
{
	struct link *link = file->private_data;
	unsigned int copied;

	return kfifo_to_user(&link->arrivals, to, len, &copied) ?: (ssize_t)copied;
}

static const struct file_operations file_ops = {
	.owner = THIS_MODULE,
	.open = open_link,
	.write = write_settings,
	.read = read_arrivals,
	.release = unplug,
};
static struct miscdevice clocknic = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = KBUILD_MODNAME,
	.fops = &file_ops,
};

module_misc_device(clocknic);
MODULE_DESCRIPTION("A NIC with a clock, for tests");
MODULE_LICENSE("Dual MIT/GPL");
