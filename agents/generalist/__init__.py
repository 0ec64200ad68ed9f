"""One actor that prices any network: trained on randomly drawn stations, and fed each station's description."""
