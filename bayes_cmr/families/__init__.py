"""One file for each family, and the table in which saved results and `simulate` look them up."""

from bayes_cmr.families.brood import BROOD
from bayes_cmr.families.cjs import CJS
from bayes_cmr.families.closed import CLOSED
from bayes_cmr.families.jolly_seber import JOLLY_SEBER
from bayes_cmr.families.known_fate import KNOWN_FATE
from bayes_cmr.families.live_dead import LIVE_DEAD
from bayes_cmr.families.multievent import MULTIEVENT
from bayes_cmr.families.multistate import MULTISTATE
from bayes_cmr.families.prebreeding import PREBREEDING
from bayes_cmr.families.recovery import RECOVERY
from bayes_cmr.families.recruitment import RECRUITMENT
from bayes_cmr.families.robust import ROBUST

FAMILIES = {
    family.name: family
    for family in [
        CJS,
        RECRUITMENT,
        PREBREEDING,
        BROOD,
        JOLLY_SEBER,
        MULTISTATE,
        MULTIEVENT,
        CLOSED,
        ROBUST,
        RECOVERY,
        LIVE_DEAD,
        KNOWN_FATE,
    ]
}
