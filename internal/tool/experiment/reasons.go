package experiment

// Why a figure differs from the published one.
const (
	whyStaggeredRate = "Each of our flows knows the whole capacity, so it wins a cut back within four round trips, and losses follow " +
		"one another. The window of equation 21 stalls at each until the repair arrives; without that window the link is full. " +
		"The paper says that its flows underestimate the capacity when there are several, and ours come near its totals when they do."

	whyNarrow = "Near its own limit the narrow flow is on a lower stage of equation 8, so it recovers from each cut ten times more " +
		"slowly than the other, and both lose packets at the shared queue. The paper's proof promises half the narrow link; its " +
		"simulated figures need that flow to escape nearly all of those losses."

	whyRTTMix = "Ours is fairer, with a queue of 100 packets as well. The rate's rule does not depend on the RTT. The paper puts " +
		"its slow flow down to the window of equation 21, whose weight λ it does not give."

	whyParkingLot = "The flow over three links is cut by losses at three queues, and its neighbour on the narrowest link takes what " +
		"it leaves. Max-min shares need flows to lose only at their own bottleneck."

	whyTCPStability = "Our TCP flows halve at different moments, so their shares swing like Reno's sawtooth. An index under 0.1 " +
		"needs them to halve together, or longer samples. The paper gives neither its sampling interval nor its TCP settings."

	whyTCPJain = "Our TCP flows halve at different moments, and the run is too short for their luck to even out, so this index " +
		"moves by a few hundredths from seed to seed."

	whyTCPLongPath = "Our TCP is Reno's window rule over this engine, which paces, and repairs a burst of losses without a timeout. " +
		"So every flow leaves slow start with a large window. Without pacing, the total at 1 s falls below the published one. " +
		"We could not reproduce the published unfairness."

	whyUnfriendly = "Condition 20 is in terms of the whole RTT, and at 10 Mbit/s the 100-packet queue adds some 70 ms, which breaks it. " +
		"With a 10-packet queue DAIMD takes less than TCP. The paper notes the same effect on slow links."

	whyFiveToOne = "Equation 19 itself gives 24 to 1 in DAIMD's first stage and 8 to 1 in its second, and ours is back in the first " +
		"after most loss episodes. TCP also gains only one packet per RTT, so 100 s cannot make up for a slow start that it lost."

	whyMisjudged = "The bounds assume that a flow's cuts come in proportion to its rate, under which shares follow the square root " +
		"of the increase. An overflow cuts both flows once, which moves shares towards the increase itself. RED closes part of the " +
		"gap. An underestimating flow also slows down a stage before it reaches its L."

	whyKappa = "The effect needs frequent ACKs. Ours cover two packets or more, and evenly spaced reverse traffic delays one by at " +
		"most a packet's time, which the filter averages away. Reverse traffic that builds a queue does inflate κ, and leaves φ alone."

	whyKappaFair = "κ is not inflated here (see `aiad-estimate`). And with so many flows r × d is far below the least window of two " +
		"packets, so both estimators set the same window."

	whySABULShare = "Lemma 8 assumes that both flows see the same loss, and a short drop-tail queue does not deal it out evenly: with " +
		"1000 packets, row 1 converges to equal shares. Our bottleneck is also all ours, so each pair adds up to more than it " +
		"did on a public network."

	whyREDWindow = "Equation 3 counts only the packets on the path. This smooth flow keeps the link full, and its window also " +
		"covers RED's standing queue and the packets that wait for a report."

	whyDoubling = "Equation 1, which we follow, gives 7.2 round trips. A report covers several packets, which stretches each round " +
		"by about a tenth, for TCP as well."

	whyMRResent = "The paper does not say when a′ returns to 0.5. By default it does after one round trip without a mark, which is " +
		"common with windows this small, so the flows push RED past the point where it drops instead of marking. The last row " +
		"holds a′ down for longer."

	whyMRGainLow = "At 0.3% a grows unchecked for many round trips between losses, so the gain is far above the paper's."

	whyMRGainHigh = "At 30% windows sit at their least, where the increase hardly matters. The published gain appears at about 10% " +
		"(see the plot), so neither reading explains both figures."

	whyTable2 = "Far too fast: the paper's goodput fits a loss rate of 30%, not 0.3%."
)
