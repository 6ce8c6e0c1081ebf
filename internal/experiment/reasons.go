package experiment

const (
	whyDoubling      = ""
	whyFiveToOne     = ""
	whyKappa         = ""
	whyKappaFair     = ""
	whyMRGoodput     = ""
	whyMRResent      = ""
	whyMisjudged     = ""
	whyNarrow        = ""
	whyParkingLot    = ""
	whyPhiUnfair     = ""
	whyREDLoss       = ""
	whyREDSwing      = ""
	whyRTTMix        = ""
	whyRamp          = ""
	whySABULShare    = ""
	whyShares        = ""
	whyStaggeredJain = ""
	whyStaggeredRate = ""
	whyUnfriendly    = ""
)

var whyDelayJain [2]string
var whyDelayRate [2]string
var whyDelayStability [2]string
var whyMRGain [2]string
var whyTable2 [2]string
