"""Does IACV give the right curve under other people's frameworks?"""
