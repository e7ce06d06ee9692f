# Keys are those of settings.campaign.CampaignSettings.
default:
  max_atoms: 16
paper:
  batch: 20
fast:
  max_atoms: 8
balanced:
stringent:
  max_atoms: 24
